//! An aggregate that counts and sums, unless it is told to misbehave.

mod total;

#[allow(missing_docs, unsafe_code, reason = "generated")]
mod bindings {
    wit_bindgen::generate!({
        path: "../../../wit",
        world: "aggregate",
        with: {
            "mullion:operator/host@1.0.0": mischief::host,
            "mullion:operator/types@1.0.0": mischief::types,
        },
    });

    #[cfg(target_arch = "wasm32")]
    const _: () = {
        use crate::TestGuest;
        export!(TestGuest with_types_in self);
    };
}

use std::sync::OnceLock;

use mischief::types::{Batch, Blobs, Rejection, StateId, Windows};
use mischief::{Call, Mischief, Plot, column, field};
use serde::Deserialize;

use self::bindings::exports::mullion::operator::aggregate_calls::{self, Partials};
use self::bindings::exports::mullion::operator::operator::{
    self, Description, Manifest, Setting, Setup, SetupError,
};
use self::total::{Total, decode, encode};

const OWN_SETTINGS: [&str; 6] =
    ["state_name", "state_version", "state_fingerprint", "migrates_from", "migrates_back_to", "padding"];

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
struct Settings {
    #[serde(flatten)]
    plot: Plot,
    state_name: Option<String>,
    state_version: Option<u32>,
    #[serde(default)]
    state_fingerprint: u64,
    #[serde(default)]
    migrates_from: Vec<u32>,
    #[serde(default)]
    migrates_back_to: Vec<u32>,
    #[serde(default)]
    padding: usize,
}

impl Settings {
    fn get() -> &'static Self {
        SETTINGS.get().expect("configured")
    }

    fn version(&self) -> u32 {
        self.state_version.unwrap_or(1)
    }

    fn state(&self, version: u32) -> StateId {
        let name = self.state_name.as_deref().unwrap_or("total").into();
        StateId { name, version, fingerprint: self.state_fingerprint }
    }

    fn merged(&self, call: Call, partials: &Partials) -> Result<(Vec<Total>, Option<Mischief>), String> {
        let parts = decode(&partials.accumulators, self.version());
        let mischief = self.plot.act(call, parts.iter().map(|part| part.max))?;
        let run = |span: &[u32]| {
            parts[span[0] as usize..span[1] as usize].iter().copied().fold(Total::EMPTY, Total::plus)
        };
        Ok((partials.offsets.windows(2).map(run).collect(), mischief))
    }

    fn converted(&self, call: Call, accumulators: &Blobs, from: u32, to: u32) -> Result<Blobs, String> {
        let totals = decode(accumulators, from);
        Ok(encode(&totals, to, self.plot.act(call, totals.iter().map(|total| total.max))?))
    }
}

/// The operator.
pub struct TestGuest;

impl operator::Guest for TestGuest {
    fn about() -> Manifest {
        let setting = |name: &str| Setting {
            name: name.into(),
            data_type: "any".into(),
            required: false,
            summary: String::new(),
        };
        Manifest {
            name: "test-aggregate".into(),
            version: "1".into(),
            summary: "Counts and sums, or misbehaves.".into(),
            settings: mischief::SETTINGS.into_iter().chain(OWN_SETTINGS).map(setting).collect(),
        }
    }

    fn configure(setup: Setup) -> Result<Description, SetupError> {
        let refused = |message| SetupError { setting: None, message };
        let settings: Settings = mischief::parse(&setup.settings).map_err(refused)?;
        let settings = SETTINGS.get_or_init(|| settings);
        settings.plot.configure().map_err(refused)?;
        let states = |versions: &[u32]| versions.iter().map(|&version| settings.state(version)).collect();
        Ok(Description {
            reads: settings.plot.reads(),
            writes: settings.plot.writes(vec![field("count", "int"), field("sum", "float")]),
            capabilities: Vec::new(),
            state: Some(settings.state(settings.version())),
            migrates_from: states(&settings.migrates_from),
            migrates_back_to: states(&settings.migrates_back_to),
        })
    }
}

impl aggregate_calls::Guest for TestGuest {
    fn add(
        rows: Batch,
        _: Vec<i64>,
        targets: Vec<u32>,
        accumulators: Blobs,
    ) -> Result<Blobs, Vec<Rejection>> {
        let settings = Settings::get();
        let mischief = settings.plot.act_on_rows(Call::Add, &rows)?;
        let mut totals = decode(&accumulators, settings.version());
        for (value, target) in mischief::values(&rows).zip(targets) {
            let total = &mut totals[target as usize];
            *total = total.plus(Total::of(value));
        }
        Ok(encode(&totals, settings.version(), mischief))
    }

    fn merge(partials: Partials) -> Result<Blobs, String> {
        let (totals, mischief) = Settings::get().merged(Call::Merge, &partials)?;
        Ok(encode(&totals, Settings::get().version(), mischief))
    }

    fn finish(partials: Partials, _: Batch, _: Windows) -> Result<Batch, String> {
        let (totals, mischief) = Settings::get().merged(Call::Finish, &partials)?;
        let counts = column(totals.iter().map(|total| total.count.to_le_bytes()));
        let sums = column(totals.iter().map(|total| total.sum.to_le_bytes()));
        Ok(Settings::get().plot.batch(totals.len(), vec![counts, sums], mischief))
    }

    fn migrate(old: StateId, accumulators: Blobs) -> Result<Blobs, String> {
        Settings::get().converted(Call::Migrate, &accumulators, old.version, Settings::get().version())
    }

    fn migrate_back(old: StateId, accumulators: Blobs) -> Result<Blobs, String> {
        Settings::get().converted(Call::MigrateBack, &accumulators, Settings::get().version(), old.version)
    }
}
