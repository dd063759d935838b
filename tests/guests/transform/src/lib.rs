//! A transform that passes rows through, unless it is told to misbehave.

#[allow(missing_docs, unsafe_code, reason = "generated")]
mod bindings {
    wit_bindgen::generate!({
        path: "../../../wit",
        world: "transform",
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

use mischief::types::Batch;
use mischief::{Call, Mischief, Plot};
use serde::Deserialize;

use self::bindings::exports::mullion::operator::operator::{
    self, Capability, Description, Manifest, Setting, Setup, SetupError,
};
use self::bindings::exports::mullion::operator::transform_calls::{self, Transformed};

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
struct Settings {
    #[serde(flatten)]
    plot: Plot,
    copies: Option<usize>,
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
            name: "test-transform".into(),
            version: "1".into(),
            summary: "Passes rows through, or misbehaves.".into(),
            settings: mischief::SETTINGS.into_iter().chain(["copies"]).map(setting).collect(),
        }
    }

    fn configure(setup: Setup) -> Result<Description, SetupError> {
        let refused = |message| SetupError { setting: None, message };
        let settings: Settings = mischief::parse(&setup.settings).map_err(refused)?;
        let settings = SETTINGS.get_or_init(|| settings);
        settings.plot.configure().map_err(refused)?;
        let one_to_many = Capability { name: "one-to-many".into(), value: String::new() };
        Ok(Description {
            reads: settings.plot.reads(),
            writes: settings.plot.writes(Vec::new()),
            capabilities: settings.copies.map(|_| one_to_many).into_iter().collect(),
            state: None,
            migrates_from: Vec::new(),
            migrates_back_to: Vec::new(),
        })
    }
}

impl transform_calls::Guest for TestGuest {
    fn apply(rows: Batch, _times: Vec<i64>) -> Transformed {
        let Settings { plot, copies } = SETTINGS.get().expect("configured");
        let (mischief, rejections) = match plot.act_on_rows(Call::Apply, &rows) {
            Ok(mischief) => (mischief, Vec::new()),
            Err(rejections) => (None, rejections),
        };
        let kept = (0..rows.rows).filter(|row| rejections.binary_search_by_key(row, |it| it.row).is_err());
        let mut parents: Vec<u32> =
            kept.flat_map(|row| std::iter::repeat_n(row, copies.unwrap_or(1))).collect();
        if mischief == Some(Mischief::Garbage) {
            parents.push(u32::MAX);
        }
        Transformed { written: plot.batch(parents.len(), Vec::new(), mischief), parents, rejections }
    }
}
