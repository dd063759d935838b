//! Health samples. Users' devices each upload a few at a time. All are valid, and a few are outliers.

use std::time::Duration;

use fastrand::Rng;
use mullion_model::Timestamp;

const SAMPLES_PER_USER_AND_DAY: f64 = 40.0;
const MAX_USERS: u64 = 1_000_000;
const MAX_UPLOAD: u32 = 5;
/// A sample is at most this far out of order, which is within the example's watermark delay.
const MAX_DELAY_MILLIS: u64 = 300_000;
/// Their samples name no zone, since the example's `zones.csv` has them.
const LISTED_USERS: [&str; 3] = ["user-kr-001", "user-us-001", "user-uk-001"];
const ZONES: [Option<&str>; 6] = [
    None,
    Some("America/Los_Angeles"),
    Some("Asia/Kolkata"),
    Some("Australia/Sydney"),
    Some("Europe/Berlin"),
    Some("America/Sao_Paulo"),
];

pub struct Sample {
    pub user: String,
    pub data_type: &'static str,
    pub value: f64,
    pub unit: &'static str,
    pub start: Timestamp,
    pub zone: Option<&'static str>,
}

impl Sample {
    pub fn to_json(&self) -> String {
        let Self { user, data_type, value, unit, start: Timestamp(start), zone } = self;
        let zone = zone.map(|zone| format!(r#","timezone":"{zone}""#)).unwrap_or_default();
        format!(
            r#"{{"user_id":"{user}","data_type":"{data_type}","value":{value:?},"unit":"{unit}","start_date":{start}{zone}}}"#
        )
    }
}

pub struct Health {
    random: Rng,
    users: u64,
    /// Who is uploading, and how many more samples.
    upload: (usize, u32),
}

impl Health {
    /// As many users as make this many samples a second.
    pub fn new(seed: u64, samples_per_second: f64) -> Self {
        let users = (samples_per_second * 86_400.0 / SAMPLES_PER_USER_AND_DAY) as u64;
        Self {
            random: Rng::with_seed(seed),
            users: users.clamp(LISTED_USERS.len() as u64, MAX_USERS),
            upload: (0, 0),
        }
    }

    /// A sample that arrives at `now`.
    pub fn next(&mut self, now: Timestamp) -> Sample {
        let random = &mut self.random;
        if self.upload.1 == 0 {
            self.upload = (random.u64(..self.users) as usize, random.u32(1..=MAX_UPLOAD));
        }
        self.upload.1 -= 1;
        let (data_type, unit, value) = match random.u32(..100) {
            0 => ("heartRate", "count/min", f64::from(random.u32(190..=215))),
            1..50 => ("heartRate", "count/min", f64::from(random.u32(52..=125))),
            50..82 => ("steps", "count", f64::from(random.u32(..1500))),
            82..86 => ("sleepAnalysis", "hours", f64::from(random.u32(8..=32)) / 4.0),
            86..93 => ("bloodPressureSystolic", "mmHg", f64::from(random.u32(100..=150))),
            _ => ("bloodPressureDiastolic", "mmHg", f64::from(random.u32(60..=95))),
        };
        let (user, zone) = match (self.upload.0, LISTED_USERS.get(self.upload.0)) {
            (_, Some(&listed)) => (listed.into(), None),
            (number, None) => (format!("user-{number:03}"), ZONES[number % ZONES.len()]),
        };
        let start = now.minus(Duration::from_millis(random.u64(..MAX_DELAY_MILLIS)));
        Sample { user, data_type, value, unit, start, zone }
    }
}
