//! Configures operators.

use std::sync::{Arc, OnceLock};

use mullion_model::operator::{Description, Fault, Kind, Limits};
use mullion_model::pipeline::{Code, OperatorSpec, Step};
use mullion_model::{Diagnostic, Field, Place, Schema};
use mullion_sandbox::{FanOut, Instance, Operator, Sandbox};

use crate::deployment::{Assets, Setup};
use crate::output::blame;

/// An operator, and all that it was configured with.
pub(crate) struct Configured {
    pub(crate) setup: Setup,
    key: Schema,
    limits: Limits,
    pub(crate) operator: Operator,
    fan_out: OnceLock<FanOut>,
}

impl Configured {
    /// The name that its component gives itself.
    pub(crate) fn name(&self) -> String {
        self.operator.component().manifest().name.clone()
    }

    pub(crate) fn description(&self) -> &Description {
        self.operator.description()
    }

    /// An instance that is started here, so that the stream need not wait for that.
    pub(crate) fn started(&self) -> Result<Instance, Fault> {
        let mut instance = self.operator.instance();
        instance.warm().map_err(|fault| blame(&self.name(), fault))?;
        Ok(instance)
    }

    /// How many windows a window operator gives a record. It is asked once, however many swaps it stays through.
    pub(crate) fn fan_out(&self) -> FanOut {
        *self.fan_out.get_or_init(|| self.operator.fan_out())
    }

    /// The same for another use, with counters and a cost of its own.
    pub(crate) fn twin(&self) -> Arc<Self> {
        let (setup, key) = (self.setup.clone(), self.key.clone());
        Arc::new(Self {
            setup,
            key,
            limits: self.limits,
            operator: self.operator.twin(),
            fan_out: self.fan_out.clone(),
        })
    }

    /// Whether the two were configured alike.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.is(&other.setup, &other.key, other.limits)
    }

    fn is(&self, setup: &Setup, key: &Schema, limits: Limits) -> bool {
        self.setup == *setup && self.key == *key && self.limits == limits
    }

    /// The columns that it writes, under the names that they get.
    pub(crate) fn written(&self, prefix: &str) -> Vec<Field> {
        let writes = self.operator.description().writes.iter();
        writes.map(|field| Field::new(format!("{prefix}{}", field.name), field.data_type)).collect()
    }
}

/// Configures operators, and each only once for the same setup. Each use of one has its own counters.
pub(crate) struct Loader<'a> {
    pub(crate) sandbox: &'a Sandbox,
    pub(crate) assets: &'a Assets,
    pub(crate) known: &'a mut Vec<Arc<Configured>>,
}

impl Loader<'_> {
    /// `spec` is the entry of the pipeline file, where that is what `setup` came from.
    pub(crate) fn configure(
        &mut self,
        kind: Kind,
        setup: Setup,
        key: &Schema,
        step: &Step,
        spec: Option<&OperatorSpec>,
    ) -> Result<Arc<Configured>, Diagnostic> {
        let is_same = |known: &&Arc<Configured>| known.is(&setup, key, step.limits);
        if let Some(known) =
            self.known.iter().find(is_same).filter(|known| known.operator.component().kind() == kind)
        {
            return Ok(known.twin());
        }
        let nowhere = Place::default();
        let place = spec.map_or(&nowhere, |spec| &spec.code.place);
        let component = self.sandbox.load(self.assets.get(&setup.entry.code)?.clone()).map_err(|error| {
            match spec.map(|spec| &spec.code.value) {
                Some(Code::File(path)) => within(&format!("cannot use {}", path.display()), error).at(place),
                _ => error,
            }
        })?;
        let name = &component.manifest().name;
        if component.kind() != kind {
            let message = format!(
                "`{name}` is of the kind {}, and step `{}` needs the kind {kind} here",
                component.kind(),
                step.name
            );
            return Err(Diagnostic::new(message)
                .at(place)
                .help(format!("use an operator of the kind {kind}")));
        }
        let operator = component
            .configure(&self.assets.settings(&setup.entry)?, &setup.input, key, step.limits)
            .map_err(|failure| {
                let setting = failure
                    .setting
                    .as_ref()
                    .filter(|setting| !failure.error.message.contains(&format!("`{setting}`")));
                let setting = setting.map(|setting| format!(", setting `{setting}`")).unwrap_or_default();
                let place = spec
                    .zip(failure.setting)
                    .and_then(|(spec, setting)| spec.setting_places.get(&setting))
                    .unwrap_or(place);
                let mut error = failure.error;
                error.help.get_or_insert_with(|| "`mullion inspect OPERATOR` explains its settings".into());
                within(&format!("step `{}`, operator `{name}`{setting}", step.name), error).at(place)
            })?;
        let fan_out = OnceLock::new();
        let configured =
            Arc::new(Configured { setup, key: key.clone(), limits: step.limits, operator, fan_out });
        self.known.push(configured.clone());
        Ok(configured)
    }
}

/// Puts what an error is about before it.
fn within(subject: &str, error: Diagnostic) -> Diagnostic {
    Diagnostic { message: format!("{subject}: {}", error.message), ..error }
}
