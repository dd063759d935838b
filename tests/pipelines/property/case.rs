//! A random stream, a random step, and random settings to run them at.

use fastrand::Rng;
use mullion_harness::SOURCE;
use serde_json::json;

#[derive(Clone, Debug)]
pub struct Record {
    pub arrival: usize,
    pub key: String,
    pub ts: i64,
    pub value: f64,
    pub gap: i64,
}

#[derive(Clone, Copy, Debug)]
pub enum Window {
    Sliding { size: i64, slide: i64, offset: i64 },
    Session { gap: Option<i64> },
    Count { size: i64, slide: i64 },
    Global,
}

pub struct Case {
    pub records: Vec<Record>,
    pub delay: i64,
    pub window: Window,
    pub lateness: i64,
    pub emit: &'static str,
    pub ttl: Option<i64>,
    pub is_keyed: bool,
    parallelism: usize,
}

pub fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Case {
    /// The seed's remainders choose the window and `emit`, so that any 24 seeds in a row cover all pairs.
    pub fn new(seed: u64, records: usize) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (size, slide) = (rng.i64(20..400), if rng.bool() { rng.i64(5..15) } else { rng.i64(15..150) });
        let window = match seed % 6 {
            0 => Window::Sliding { size, slide: size, offset: rng.i64(1 - size..size) },
            1 => Window::Sliding { size, slide, offset: rng.i64(1 - slide..slide) },
            2 => Window::Session { gap: Some(rng.i64(5..120)) },
            3 => Window::Session { gap: None },
            4 => Window::Count { size: rng.i64(1..9), slide: rng.i64(1..7) },
            _ => Window::Global,
        };
        let (keys, disorder) = (one_of(rng, &[1, 3, 12, 300]), one_of(rng, &[1, 40, 600]));
        let (is_keyed, mut now) = (keys > 1, one_of(rng, &[-3_000, 1_700_000_000_000]));
        let record = |arrival| {
            now += if rng.u8(..100) == 0 { rng.i64(..1_500).max(0) } else { rng.i64(0..8) };
            let behind = if rng.u8(..4) == 0 { rng.i64(0..disorder) } else { 0 };
            let (key, value) = (format!("k{}", rng.u32(..keys)), f64::from(rng.i32(-400..400)) / 4.0);
            Record { arrival, key, ts: now - behind, value, gap: rng.i64(1..200) }
        };
        let records = (0..records).map(record).collect();
        Self {
            records,
            delay: one_of(rng, &[0, 0, 25, 300]),
            window,
            lateness: one_of(rng, &[0, 0, 30, 500]),
            emit: ["on-close", "final", "updates", "complete"][(seed / 6 % 4) as usize],
            ttl: rng.bool().then(|| rng.i64(1..300)),
            is_keyed,
            parallelism: one_of(rng, &[1, 2, 256]),
        }
    }

    /// Whether each window of the step `first` gives one row, so that another window can take them.
    pub fn rows_come_once(&self) -> bool {
        match self.window {
            _ if !["on-close", "final"].contains(&self.emit) => false,
            Window::Count { .. } | Window::Global => self.ttl.is_none(),
            _ => self.emit == "final" || self.lateness == 0,
        }
    }

    pub fn pipeline(&self) -> String {
        let Self { delay, lateness, emit, parallelism, .. } = self;
        let window = match self.window {
            Window::Sliding { size, slide, offset } if size == slide => {
                format!("use = 'tumbling', size = '{size}ms', offset = '{offset}ms'")
            }
            Window::Sliding { size, slide, offset } => {
                format!("use = 'sliding', size = '{size}ms', slide = '{slide}ms', offset = '{offset}ms'")
            }
            Window::Session { gap: Some(gap) } => format!("use = 'session', gap = '{gap}ms'"),
            Window::Session { gap: None } => "use = 'session', gap_field = 'gap'".into(),
            Window::Count { size, slide } => format!("use = 'count', size = {size}, slide = {slide}"),
            Window::Global => "use = 'global'".into(),
        };
        let mut text = SOURCE.replace("value = \"float\"", "value = \"float\"\ngap = \"int\"");
        text += &format!(
            "delay = '{delay}ms'
            [steps.first]
            window = {{ {window} }}
            aggregate = [{{ use = 'stats', field = 'value' }}, {{ use = 'percentiles', field = 'value', at = [50, 95] }}]
            allowed_lateness = '{lateness}ms'
            emit = '{emit}'
            parallelism = {parallelism}\n"
        );
        let optional = [
            self.is_keyed.then(|| "key = ['key']\n".to_owned()),
            ["updates", "complete"].contains(emit).then(|| "emit_every = '15ms'\n".to_owned()),
            self.ttl.map(|ttl| format!("ttl = '{ttl}ms'\n")),
            self.rows_come_once().then(|| {
                "[steps.second]
                input = 'first'
                window = { use = 'tumbling', size = '1s' }
                aggregate = { use = 'stats', field = 'count' }\n"
                    .to_owned()
            }),
        ];
        text.extend(optional.into_iter().flatten());
        text
    }

    pub fn input(&self) -> String {
        let line = |Record { key, ts, value, gap, .. }: &Record| {
            format!("{}\n", json!({ "key": key, "ts": ts, "value": value, "gap": gap }))
        };
        self.records.iter().map(line).collect()
    }
}
