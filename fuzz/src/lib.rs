//! Fuzz targets. Each takes any bytes, and panics where the code under test does or where its answer is wrong.

mod avro;
mod decoded;
mod files;
mod guests;
mod json;
mod settings;
mod stored;
mod values;

/// Tries one input.
pub type Target = fn(&[u8]);

/// Each has a folder of its name under `cases`.
pub const TARGETS: &[(&str, Target)] = &[
    ("avro-file", avro::file),
    ("avro-record", avro::record),
    ("changelog", stored::changelog),
    ("control", stored::control),
    ("csv-file", files::csv),
    ("description", guests::description),
    ("export", stored::export),
    ("json-file", files::json),
    ("json-record", json::records),
    ("key", stored::key),
    ("manifest", stored::manifest),
    ("pipeline", settings::pipeline),
    ("position", stored::position),
    ("record", stored::record),
    ("redis-key", settings::redis_key),
    ("hop", stored::hop),
    ("reply", guests::reply),
    ("run", stored::run),
    ("value", values::value),
];

/// The parts of an input, between which stand lines of `--`. Unlike lengths, those survive a change to a part.
fn parts(input: &[u8]) -> Vec<&[u8]> {
    const GAP: &[u8] = b"\n--\n";
    let ends = memchr::memmem::find_iter(input, GAP).chain([input.len()]);
    ends.scan(0, |start, end| Some(&input[std::mem::replace(start, end + GAP.len())..end])).collect()
}

/// The same, where all are text.
fn texts(input: &[u8]) -> Option<Vec<&str>> {
    parts(input).into_iter().map(|part| str::from_utf8(part).ok()).collect()
}
