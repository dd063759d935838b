//! All that runs at one time. A swap builds the next program away from the stream, and the driver switches to it.

use std::sync::Arc;
use std::time::Duration;

use mullion_model::Diagnostic;
use mullion_model::operator::{Description, Fault, Kind, StateId};
use mullion_model::pipeline::{Pipeline, StepKind, TimeBase};
use mullion_sandbox::Instance;
use mullion_state::{AssignerId, StateTag};

use crate::output::{FaultPolicy, blame};
use crate::plan::{Configured, Loader, Plan, WindowMeasure};
use crate::process::ProcessLogic;
use crate::roster::{Assets, OlderState, Roster};
use crate::step::StepLogic;
use crate::transform::TransformLogic;
use crate::window::{Aggregate, Aggregates, Assigners, Migration, Timing, WindowAssigner, WindowLogic};

/// The operators that a step needs only for what they left behind.
#[derive(Default)]
struct Legacy {
    retired: Vec<(AssignerId, Arc<Configured>)>,
    /// The slot, and the operator that migrates its own state back for that slot.
    migrators: Vec<(usize, Arc<Configured>)>,
}

pub(crate) struct Program {
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) roster: Roster,
    pub(crate) assets: Assets,
    pub(crate) plan: Plan,
    legacy: Vec<Legacy>,
}

impl Program {
    pub(crate) fn new(
        pipeline: Arc<Pipeline>,
        roster: Roster,
        plan: Plan,
        loader: &mut Loader<'_>,
    ) -> Result<Self, Diagnostic> {
        let mut legacy = Vec::new();
        for ((step, roster), plan) in pipeline.steps.iter().zip(&roster.steps).zip(&plan.steps) {
            let mut own = Legacy::default();
            for (id, setup) in &roster.retired {
                let retired = loader.configure(Kind::Window, setup.clone(), &plan.key, step, None)?;
                WindowMeasure::of(&retired).check_swap(WindowMeasure::of(&plan.operators[0]), step)?;
                own.retired.push((*id, retired));
            }
            for (slot, state) in roster
                .slots
                .iter()
                .enumerate()
                .filter_map(|(index, slot)| Some((index, slot.state.as_ref()?)))
            {
                let forward = &plan.operators[slot].operator.description().migrates_from;
                for older in state.older.iter().filter(|older| !forward.contains(&older.id)) {
                    let owner = loader.configure(
                        roster.slots[slot].kind,
                        older.owner.clone(),
                        &plan.key,
                        step,
                        None,
                    )?;
                    own.migrators.extend(
                        owner
                            .operator
                            .description()
                            .migrates_back_to
                            .contains(&state.id)
                            .then_some((slot, owner)),
                    );
                }
            }
            legacy.push(own);
        }
        let needed = roster
            .needed_assets()
            .into_iter()
            .map(|sha256| Ok((sha256.to_owned(), loader.assets.get(sha256)?.clone())));
        let assets = Assets(needed.collect::<Result<_, Diagnostic>>()?);
        Ok(Self { pipeline, roster, assets, plan, legacy })
    }

    /// Every operator that it has configured.
    pub(crate) fn configured(&self) -> Vec<Arc<Configured>> {
        let retired = self.legacy.iter().flat_map(|legacy| &legacy.retired).map(|(_, configured)| configured);
        let migrators =
            self.legacy.iter().flat_map(|legacy| &legacy.migrators).map(|(_, configured)| configured);
        self.plan
            .steps
            .iter()
            .flat_map(|step| &step.operators)
            .chain(retired)
            .chain(migrators)
            .cloned()
            .collect()
    }

    /// Whether a step has other operators than it has in `other`.
    pub(crate) fn differs(&self, other: &Self, step: usize) -> bool {
        self.plan.steps[step]
            .operators
            .iter()
            .zip(&other.plan.steps[step].operators)
            .any(|(own, other)| !Arc::ptr_eq(own, other))
    }

    /// Whether the aggregate in a slot has a way to read an older state.
    pub(crate) fn can_read(&self, step: usize, slot: usize, older: &OlderState) -> bool {
        self.route(step, slot, &older.id).is_some()
    }

    /// If there is a way from an older state: the instance that migrates it back, or `None` where the running
    /// operator migrates it.
    fn route(&self, step: usize, slot: usize, from: &StateId) -> Option<Option<Instance>> {
        if self.plan.steps[step].operators[slot].operator.description().migrates_from.contains(from) {
            return Some(None);
        }
        let owns = |(own, owner): &&(usize, Arc<Configured>)| {
            *own == slot && owner.operator.description().state.as_ref() == Some(from)
        };
        let (_, owner) = self.legacy[step].migrators.iter().find(owns)?;
        Some(Some(owner.operator.instance()))
    }

    /// Instances of a step's operators for each of `workers`, started here so that the stream need not wait for that.
    pub(crate) fn logic(&self, step: usize, workers: usize) -> Result<StepLogic, Fault> {
        let (spec, plan) = (&self.pipeline.steps[step], &self.plan.steps[step]);
        let workers = workers.min(spec.parallelism.unwrap_or(workers));
        let policy = || FaultPolicy::new(&spec.name, spec.on_error);
        Ok(match &spec.kind {
            StepKind::Union => unreachable!("no file has a union"),
            StepKind::Transform(entry) => {
                let (configured, kept) = (&plan.operators[0], &plan.kept);
                let transform = |_| {
                    let (name, calls) = (name_of(configured), Box::new(started(configured)?));
                    Ok(TransformLogic {
                        name,
                        calls,
                        kept: kept.clone(),
                        written: configured.written(&entry.prefix),
                        policy: policy(),
                    })
                };
                StepLogic::Transform((0..workers).map(transform).collect::<Result<_, _>>()?)
            }
            StepKind::Process(_) => {
                StepLogic::Process((0..workers).map(|_| self.process_logic(step)).collect::<Result<_, _>>()?)
            }
            StepKind::Window(window) => {
                let rule = |id, configured: &Configured, instance: Instance| {
                    let description = Description {
                        writes: configured.written(&window.window.prefix),
                        ..configured.operator.description().clone()
                    };
                    WindowAssigner { id, name: name_of(configured), calls: Box::new(instance), description }
                };
                let timing = match (WindowMeasure::of(&plan.operators[0]), spec.time) {
                    (WindowMeasure::Time, TimeBase::Event) => {
                        Timing::for_time_windows(window.emit, window.allowed_lateness)
                    }
                    // No record is late by the clock.
                    (WindowMeasure::Time, TimeBase::Processing) => {
                        Timing::for_time_windows(window.emit, Duration::ZERO)
                    }
                    _ => Timing::for_counted_windows(window.emit, spec.ttl),
                };
                let logic = |_| {
                    let current =
                        rule(self.roster.steps[step].rule, &plan.operators[0], started(&plan.operators[0])?);
                    let retired = self.legacy[step]
                        .retired
                        .iter()
                        .map(|(id, old)| rule(*id, old, old.operator.instance()))
                        .collect();
                    let assigners = Assigners {
                        current,
                        retired,
                        swap_points: Default::default(),
                        lacks_until: None,
                        timing,
                    };
                    Ok(WindowLogic {
                        input: plan.input.schema.clone(),
                        key: plan.key.clone(),
                        assigners,
                        aggregates: self.aggregates_from(step, started)?,
                        policy: policy(),
                    })
                };
                StepLogic::Window((0..workers).map(logic).collect::<Result<_, _>>()?)
            }
        })
    }

    /// An instance of a process step's operator.
    pub(crate) fn process_logic(&self, step: usize) -> Result<ProcessLogic, Fault> {
        let (spec, plan) = (&self.pipeline.steps[step], &self.plan.steps[step]);
        let (configured, description) = (&plan.operators[0], plan.operators[0].operator.description());
        let state = self.roster.steps[step].slots[0].state.as_ref();
        let state = state.ok_or_else(|| Fault::new("its state has not been set up"))?;
        let route = |older: &OlderState| {
            Some((older.id.clone(), self.route(step, 0, &older.id)?.map(|newer| Box::new(newer) as _)))
        };
        Ok(ProcessLogic {
            name: name_of(configured),
            calls: Box::new(started(configured)?),
            ordered: description.ordered,
            keeps_columns: description.keeps_columns,
            input: plan.input.schema.clone(),
            key: plan.key.clone(),
            written: configured.written(&spec.operators()[0].1.prefix),
            ttl: spec.ttl,
            tag: StateTag { slot: state.slot, version: state.id.version },
            state: state.id.clone(),
            migrations: state.older.iter().filter_map(route).collect(),
            policy: FaultPolicy::new(&spec.name, spec.on_error),
            faults: Default::default(),
        })
    }

    /// Instances of a step's aggregates that start when they are first called.
    pub(crate) fn aggregates(&self, step: usize) -> Result<Aggregates, Fault> {
        self.aggregates_from(step, |configured| Ok(configured.operator.instance()))
    }

    fn aggregates_from(
        &self,
        step: usize,
        instance: impl Fn(&Configured) -> Result<Instance, Fault>,
    ) -> Result<Aggregates, Fault> {
        let mut aggregates = Vec::new();
        for (slot, (_, spec)) in self.pipeline.steps[step].operators().into_iter().enumerate() {
            let (configured, Some(state)) =
                (&self.plan.steps[step].operators[slot], &self.roster.steps[step].slots[slot].state)
            else {
                continue;
            };
            let route = |older: &OlderState| {
                let back_through = self.route(step, slot, &older.id)?.map(|newer| Box::new(newer) as _);
                Some(Migration { from: older.id.clone(), back_through })
            };
            aggregates.push(Aggregate {
                name: name_of(configured),
                calls: Box::new(instance(configured)?),
                tag: StateTag { slot: state.slot, version: state.id.version },
                state: state.id.clone(),
                migrations: state.older.iter().filter_map(route).collect(),
                written: configured.written(&spec.prefix),
                appends: configured.operator.description().whole_window,
            });
        }
        Ok(Aggregates(aggregates))
    }
}

fn name_of(configured: &Configured) -> String {
    configured.operator.component().manifest().name.clone()
}

fn started(configured: &Configured) -> Result<Instance, Fault> {
    let mut instance = configured.operator.instance();
    instance.warm().map_err(|fault| blame(&name_of(configured), fault))?;
    Ok(instance)
}
