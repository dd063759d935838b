//! A configured operator, and what its instances share.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mullion_model::operator::{Description, Fault, Limits, Settings};
use mullion_model::{Diagnostic, Field, Schema};
use parking_lot::Mutex;

use crate::guest::Guest;
use crate::imports::{Counters, Log};
use crate::text::plain;
use crate::{Component, Instance, Manifest, description, wire};

/// Why an operator cannot run as it was set up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub struct SetupError {
    /// The setting to blame, so that its line can be shown.
    pub setting: Option<String>,
    /// The column that it reads, where the input lacks that or has it in another type.
    pub wanted: Option<Box<Field>>,
    /// What is wrong.
    pub error: Diagnostic,
}

impl From<Diagnostic> for SetupError {
    fn from(error: Diagnostic) -> Self {
        Self { setting: None, wanted: None, error }
    }
}

/// A component with its settings. Cheap to clone.
#[derive(Clone)]
pub struct Operator(Arc<Configured>, Arc<Meters>);

struct Configured {
    component: Component,
    limits: Limits,
    key: Schema,
    setup: wire::Setup,
    /// What `configure` said first, and must say on every instance.
    answer: wire::Description,
    description: Description,
    /// The guest that gave that answer, until an instance takes it over.
    first_guest: Mutex<Option<Guest>>,
    log: Arc<Log>,
    /// What `configure` counted.
    first_counts: Counters,
}

/// What one use of an operator has counted and cost.
struct Meters {
    counters: Mutex<Counters>,
    guest_nanos: AtomicU64,
}

impl Operator {
    pub(crate) fn new(
        component: &Component,
        settings: &Settings,
        input: &Schema,
        key: &Schema,
        limits: Limits,
    ) -> Result<Self, SetupError> {
        let name = &component.manifest().name;
        check_settings(component.manifest(), settings)?;
        let fields = |schema: &Schema| schema.fields().iter().map(wire::Field::from).collect();
        let json = serde_json::Value::from(settings.clone()).to_string();
        let setup = wire::Setup { settings: json, input: fields(input), key: fields(key) };

        let failed =
            |fault| Diagnostic::new(format!("`{name}` failed while it was being configured: {fault}"));
        let log = Arc::new(Log::new(name));
        let mut guest = component.start(limits, &log).map_err(failed)?;
        let answer = guest.configure(&setup).map_err(failed)?.map_err(|refusal| SetupError {
            setting: refusal.setting.as_deref().map(plain),
            wanted: None,
            error: Diagnostic::new(plain(&refusal.message)),
        })?;
        let description = description::check(&answer, component.kind()).map_err(
            |Diagnostic { message, place, help }| Diagnostic {
                message: format!("`{name}` {message}"),
                place,
                help,
            },
        )?;
        description::check_reads(name, &description.reads, input, settings)?;

        let first_counts = guest.counted().clone();
        Ok(Self::metered(Arc::new(Configured {
            component: component.clone(),
            limits,
            key: key.clone(),
            setup,
            answer,
            description,
            first_guest: Mutex::new(Some(guest)),
            log,
            first_counts,
        })))
    }

    fn metered(configured: Arc<Configured>) -> Self {
        let counters = Mutex::new(configured.first_counts.clone());
        Self(configured, Arc::new(Meters { counters, guest_nanos: AtomicU64::new(0) }))
    }

    /// The same operator for another use, with counters and a time of its own. A clone shares those.
    pub fn twin(&self) -> Self {
        Self::metered(self.0.clone())
    }

    /// What it reads, writes and asks of the host.
    pub fn description(&self) -> &Description {
        &self.0.description
    }

    /// The component that was configured.
    pub fn component(&self) -> &Component {
        &self.0.component
    }

    /// The time that all its instances have spent in calls, with the copies in and out.
    pub fn guest_time(&self) -> Duration {
        Duration::from_nanos(self.1.guest_nanos.load(Ordering::Relaxed))
    }

    /// What its instances have counted, in the calls that had effect.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        self.1.counters.lock().totals().clone()
    }

    /// An instance for one thread to call. It costs nothing until its first call.
    pub fn instance(&self) -> Instance {
        Instance::new(self.clone())
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.0.limits
    }

    pub(crate) fn key(&self) -> &Schema {
        &self.0.key
    }

    /// A configured guest that has had no other call.
    pub(crate) fn fresh_guest(&self) -> Result<Guest, Fault> {
        if let Some(guest) = self.0.first_guest.lock().take() {
            return Ok(guest);
        }
        let mut guest = self.0.component.start(self.0.limits, &self.0.log)?;
        match guest.configure(&self.0.setup)? {
            Ok(answer) if answer == self.0.answer => Ok(guest),
            _ => Err(Fault::new("gave another answer when it was configured again")),
        }
    }

    pub(crate) fn add_time(&self, time: Duration) {
        self.1.guest_nanos.fetch_add(time.as_nanos() as u64, Ordering::Relaxed);
    }

    pub(crate) fn add_counts(&self, counted: &Counters) {
        if !counted.totals().is_empty() && !self.1.counters.lock().absorb(counted) {
            self.0.log.write("warn", Counters::REFUSAL);
        }
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Operator").field(self.component()).field(self.description()).finish()
    }
}

fn check_settings(manifest: &Manifest, settings: &Settings) -> Result<(), SetupError> {
    let known = || manifest.settings.iter().map(|setting| setting.name.as_str());
    if let Some(unknown) = settings.keys().find(|name| !known().any(|known| known == *name)) {
        let shown = plain(unknown);
        let error = Diagnostic::new(format!("`{}` has no setting `{shown}`", manifest.name));
        return Err(SetupError { setting: Some(unknown.clone()), ..error.suggest(&shown, known()).into() });
    }
    match manifest.settings.iter().find(|setting| setting.required && !settings.contains_key(&setting.name)) {
        None => Ok(()),
        Some(missing) => {
            Err(Diagnostic::new(format!("`{}` needs the setting `{}`", manifest.name, missing.name))
                .help(
                    format!("add `{}` ({}). {}", missing.name, missing.data_type, missing.summary).trim_end(),
                )
                .into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Sandbox, built_in};

    /// A guest has nothing by which to tell its instances apart, so the test changes what the host remembers.
    #[test]
    fn an_instance_that_answers_configure_differently_is_a_fault() {
        let component = Sandbox::new(None).unwrap().load(built_in("stats").unwrap().into()).unwrap();
        let none = Schema::default();
        let mut operator = component.configure(&Settings::new(), &none, &none, Limits::default()).unwrap();
        assert!(operator.fresh_guest().is_ok() && operator.fresh_guest().is_ok());

        Arc::get_mut(&mut operator.0).unwrap().answer.writes.clear();
        let fault = operator.instance().warm().unwrap_err();
        assert_eq!(fault.reason, "gave another answer when it was configured again");
    }
}
