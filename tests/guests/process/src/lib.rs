//! A process operator that reports each row and timer with its key's state, unless it is told to misbehave.

#[allow(missing_docs, unsafe_code, reason = "generated")]
mod bindings {
    wit_bindgen::generate!({
        path: "../../../wit",
        world: "process",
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

mod tally;

use std::sync::OnceLock;

use mischief::types::{Batch, StateId};
use mischief::{Call, Mischief, Plot, field};
use serde::Deserialize;

use self::bindings::exports::mullion::operator::operator::{
    self, Capability, Description, Manifest, Setting, Setup, SetupError,
};
use self::bindings::exports::mullion::operator::process_calls::{self, Effects, Keys, Processed, States};
use self::bindings::mullion::operator::state_map;
use self::tally::{Reply, Tally, blobs, items};

const OWN_SETTINGS: [&str; 10] = [
    "timer",
    "by_clock",
    "repeat",
    "endless",
    "heedless",
    "ordered",
    "entry_bytes",
    "state_version",
    "migrates_from",
    "migrates_back_to",
];

static SETTINGS: OnceLock<Settings> = OnceLock::new();

#[derive(Deserialize)]
struct Settings {
    #[serde(flatten)]
    plot: Plot,
    timer: Option<i64>,
    #[serde(default)]
    by_clock: bool,
    repeat: Option<i64>,
    #[serde(default)]
    endless: bool,
    #[serde(default)]
    heedless: bool,
    #[serde(default)]
    ordered: bool,
    entry_bytes: Option<usize>,
    state_version: Option<u8>,
    #[serde(default)]
    migrates_from: Vec<u8>,
    #[serde(default)]
    migrates_back_to: Vec<u8>,
}

impl Settings {
    fn get() -> &'static Self {
        SETTINGS.get().expect("configured")
    }

    fn version(&self) -> u8 {
        self.state_version.unwrap_or(1)
    }

    fn convert(&self, call: Call, mut states: States, from: u8, to: u8) -> Result<States, String> {
        let tallies: Vec<_> = items(&states.values).map(|value| Tally::decode(value, from)).collect();
        let mischief = self.plot.act(call, tallies.iter().map(|tally| tally.max))?;
        states.values = blobs(tallies.iter().map(|tally| tally.encode(to)));
        assert!(states.entry_values.bytes.iter().all(|&version| version == from), "the version of an entry");
        states.entry_values.bytes.fill(to);
        match mischief {
            Some(Mischief::Short) => states.offsets.truncate(tallies.len()),
            Some(Mischief::Garbage) => states.entry_names.offsets.push(u32::MAX),
            Some(Mischief::Huge) => states.values = blobs(tallies.iter().map(|_| vec![0; 17 << 20])),
            _ => {}
        }
        Ok(states)
    }
}

/// The operator.
pub struct TestGuest;

impl operator::Guest for TestGuest {
    fn about() -> Manifest {
        let names = mischief::SETTINGS.into_iter().chain(OWN_SETTINGS);
        let (data_type, summary) = (String::from("any"), String::new());
        Manifest {
            name: "test-process".into(),
            version: "1".into(),
            summary: "Reports rows and timers, or misbehaves.".into(),
            settings: names
                .map(|name| Setting {
                    name: name.into(),
                    data_type: data_type.clone(),
                    required: false,
                    summary: summary.clone(),
                })
                .collect(),
        }
    }

    fn configure(setup: Setup) -> Result<Description, SetupError> {
        let refused = |message| SetupError { setting: None, message };
        let settings: Settings = mischief::parse(&setup.settings).map_err(refused)?;
        let settings = SETTINGS.get_or_init(|| settings);
        settings.plot.configure().map_err(refused)?;
        let state =
            |version: &u8| StateId { name: "tally".into(), version: (*version).into(), fingerprint: 0 };
        let ordered = Capability { name: "ordered".into(), value: String::new() };
        let columns = ["fired", "count", "entries", "time", "watermark"].map(|name| field(name, "int"));
        Ok(Description {
            reads: settings.plot.reads(),
            writes: settings.plot.writes(columns.into()),
            capabilities: settings.ordered.then_some(ordered).into_iter().collect(),
            state: Some(state(&settings.version())),
            migrates_from: settings.migrates_from.iter().map(state).collect(),
            migrates_back_to: settings.migrates_back_to.iter().map(state).collect(),
        })
    }
}

/// Mischief comes last in a call, so that there are writes for the host to undo.
impl process_calls::Guest for TestGuest {
    fn on_rows(
        keys: Keys,
        offsets: Vec<u32>,
        rows: Batch,
        times: Vec<i64>,
        watermarks: Vec<i64>,
        now: i64,
    ) -> Processed {
        let (settings, mut reply, mut handled) = (Settings::get(), Reply::default(), Vec::new());
        let values: Vec<f64> = mischief::values(&rows).map(Option::unwrap_or_default).collect();
        let (mut rejections, mut seen) = (Vec::new(), Vec::new());
        for ((value, run), key) in items(&keys.values).zip(offsets.windows(2)).zip(0..) {
            let (mut tally, mut stop, before) =
                (Tally::decode(value, settings.version()), None::<i64>, seen.len());
            for parent in run[0]..run[1] {
                let (value, time, watermark) =
                    (values[parent as usize], times[parent as usize], watermarks[parent as usize]);
                if stop.is_some_and(|stop| watermark >= stop) && !settings.heedless {
                    break;
                }
                seen.push(value);
                if settings.plot.rejects(Call::OnRows, value) {
                    rejections.push(mischief::types::Rejection { row: parent, reason: "poisoned".into() });
                    continue;
                }
                tally = Tally { count: tally.count + 1, max: tally.max.max(value) };
                let entry = vec![settings.version(); settings.entry_bytes.unwrap_or(1)];
                state_map::put(key, &tally.count.to_be_bytes(), &entry);
                if let Some(span) = settings.timer {
                    let due = span + if settings.by_clock { now } else { time };
                    reply.change_timer(parent, due, value >= 0.0);
                    stop = stop.into_iter().chain((value >= 0.0 && !settings.by_clock).then_some(due)).min();
                }
                reply.emit(key, parent, false, tally, time, watermark);
            }
            handled.push((seen.len() - before) as u32);
            reply.values.push(tally.encode(settings.version()));
        }
        let mischief = settings.plot.act(Call::OnRows, seen).unwrap_or_default();
        Processed { effects: reply.effects(settings, mischief), handled, rejections, late: Vec::new() }
    }

    fn on_timers(
        keys: Keys,
        _clocks: Vec<u8>,
        times: Vec<i64>,
        watermarks: Vec<i64>,
        _now: i64,
    ) -> Result<Effects, String> {
        let (settings, mut reply) = (Settings::get(), Reply::default());
        let tallies: Vec<_> =
            items(&keys.values).map(|value| Tally::decode(value, settings.version())).collect();
        for (((&tally, time), watermark), key) in tallies.iter().zip(times).zip(watermarks).zip(0..) {
            let oldest = state_map::scan(key, &[], None, false, 1);
            assert!(
                oldest.values.bytes.iter().all(|&version| version == settings.version()),
                "the version of an entry"
            );
            state_map::remove(key, &oldest.names.bytes);
            let goes_on = settings.endless || watermark < i64::MAX;
            settings
                .repeat
                .filter(|_| goes_on)
                .into_iter()
                .for_each(|span| reply.change_timer(key, time + span, true));
            reply.emit(key, key, true, tally, time, watermark);
            reply.values.push(tally.encode(settings.version()));
        }
        let mischief = settings.plot.act(Call::OnTimers, tallies.iter().map(|tally| tally.max))?;
        Ok(reply.effects(settings, mischief))
    }

    fn migrate(old: StateId, states: States) -> Result<States, String> {
        Settings::get().convert(Call::Migrate, states, old.version as u8, Settings::get().version())
    }

    fn migrate_back(old: StateId, states: States) -> Result<States, String> {
        Settings::get().convert(Call::MigrateBack, states, Settings::get().version(), old.version as u8)
    }
}
