//! A tumbling or sliding window, unless it is told to misbehave.

#[allow(missing_docs, unsafe_code, reason = "generated")]
mod bindings {
    wit_bindgen::generate!({
        path: "../../../wit",
        world: "window",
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

use mischief::types::{Batch, Blobs, Rejection, Windows};
use mischief::{Call, Mischief, Plot};
use serde::Deserialize;

use self::bindings::exports::mullion::operator::operator::{
    self, Capability, Description, Manifest, Setting, Setup, SetupError,
};
use self::bindings::exports::mullion::operator::window_calls::{self, Assignment};

/// One more than a record may be in by default.
const TOO_MANY_WINDOWS: u32 = 10_001;

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
struct Settings {
    #[serde(flatten)]
    plot: Plot,
    size: Option<i64>,
    slide: Option<i64>,
    #[serde(default)]
    shift: i64,
}

impl Settings {
    fn get() -> &'static Self {
        SETTINGS.get().expect("configured")
    }

    fn size(&self) -> i64 {
        self.size.unwrap_or(60_000)
    }

    fn slide(&self) -> i64 {
        self.slide.unwrap_or(self.size())
    }
}

fn windows(starts: impl Iterator<Item = i64>, size: i64, mischief: Option<Mischief>) -> Windows {
    let starts: Vec<i64> = starts.collect();
    let mut ends: Vec<i64> = starts.iter().map(|start| start + size).collect();
    match mischief {
        Some(Mischief::Short) => drop(ends.pop()),
        Some(Mischief::Garbage) => ends.fill(i64::MIN),
        _ => {}
    }
    Windows { starts, ends, keep_until: Vec::new(), labels: Blobs { offsets: Vec::new(), bytes: Vec::new() } }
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
            name: "test-window".into(),
            version: "1".into(),
            summary: "Makes windows of one size, or misbehaves.".into(),
            settings: mischief::SETTINGS.into_iter().chain(["size", "slide", "shift"]).map(setting).collect(),
        }
    }

    fn configure(setup: Setup) -> Result<Description, SetupError> {
        let refused = |message| SetupError { setting: None, message };
        let settings: Settings = mischief::parse(&setup.settings).map_err(refused)?;
        let settings = SETTINGS.get_or_init(|| settings);
        settings.plot.configure().map_err(refused)?;
        let slices = Capability { name: "slices".into(), value: String::new() };
        Ok(Description {
            reads: settings.plot.reads(),
            writes: settings.plot.writes(Vec::new()),
            capabilities: settings.slide.map(|_| slices).into_iter().collect(),
            state: None,
            migrates_from: Vec::new(),
            migrates_back_to: Vec::new(),
        })
    }
}

impl window_calls::Guest for TestGuest {
    fn assign(rows: Batch, times: Vec<i64>) -> Result<Assignment, Vec<Rejection>> {
        let (settings, step) = (Settings::get(), Settings::get().slide());
        let mischief = settings.plot.act_on_rows(Call::Assign, &rows)?;
        if mischief == Some(Mischief::Huge) {
            return Ok(Assignment {
                windows: windows((0..TOO_MANY_WINDOWS).map(|index| i64::from(index) * step), step, None),
                picks: (0..TOO_MANY_WINDOWS).collect(),
                offsets: (0..=rows.rows).map(|row| row.min(1) * TOO_MANY_WINDOWS).collect(),
            });
        }
        let starts = times.iter().map(|time| time - time.rem_euclid(step) + settings.shift);
        let windows = windows(starts, step, mischief);
        Ok(Assignment { windows, picks: (0..rows.rows).collect(), offsets: Vec::new() })
    }

    fn windows_of_slice(start: i64, _end: i64) -> Windows {
        let (settings, slide) = (Settings::get(), Settings::get().slide());
        let mischief =
            settings.plot.act(Call::WindowsOfSlice, [start as f64]).expect("this call has no error");
        let count =
            if mischief == Some(Mischief::Huge) { TOO_MANY_WINDOWS.into() } else { settings.size() / slide };
        windows((0..count).rev().map(|back| start - back * slide), count * slide, mischief)
    }

    fn columns(windows: Windows) -> Result<Batch, String> {
        let plot = &Settings::get().plot;
        let mischief = plot.act(Call::Columns, windows.starts.iter().map(|&start| start as f64))?;
        Ok(plot.batch(windows.starts.len(), Vec::new(), mischief))
    }
}
