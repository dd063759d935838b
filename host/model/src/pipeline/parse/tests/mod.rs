mod differences;
mod sources;

use std::path::Component;
use std::time::Duration;

use serde_json::json;

use super::*;
use crate::operator::Limits;
use crate::pipeline::{Code, Format, Input, KafkaStart, OnError, Output, StepKind, TimeUnit};
use crate::{DataType, Timestamp};

const FILE: &str = "type = \"file\"\npath = \"in.csv\"\nformat = \"csv\"";
const KAFKA: &str = "type = \"kafka\"\nbrokers = \"b:1\"\ntopic = \"t\"";
const BASE: &str = r#"name = "p"
[source]
type = "file"
path = "in.csv"
format = "csv"
[source.fields]
user = "string"
time = "timestamp"
[source.watermark]
field = "time"
[steps.sums]
key = ["user"]
window = { use = "tumbling", size = "1m" }
aggregate = { use = "stats" }
"#;

/// Files and, under `$NAME`, variables.
struct Given<'a>(&'a [(&'a str, &'a str)]);

impl Given<'_> {
    fn find(&self, name: &str) -> Option<String> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, text)| text.to_string())
    }

    fn load(&self, overrides: &Overrides) -> Result<Pipeline> {
        Pipeline::load(Path::new(self.0[0].0), overrides, self)
    }
}

impl Environment for Given<'_> {
    fn read(&self, path: &Path) -> io::Result<String> {
        self.find(self.canonical(path).to_str().unwrap()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.find(&format!("${name}"))
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.components().fold(PathBuf::new(), |path, part| match part {
            Component::ParentDir => path.parent().unwrap().into(),
            part => path.join(part),
        })
    }
}

fn load(text: &str) -> Result<Pipeline> {
    let given = [
        ("dir/p.toml", text),
        ("dir/zones.csv", "\u{feff}a,${B}\n"),
        ("$EMPTY", ""),
        ("$ODD", "\"}\nx = ${A}"),
    ];
    Given(&given).load(&Overrides::default())
}

fn refusal(text: &str) -> String {
    load(text).unwrap_err().to_string()
}

fn with_settings(settings: &str) -> String {
    BASE.replace("use = \"stats\"", &format!("use = \"stats\", {settings}"))
}

#[test]
fn every_setting_reaches_its_struct() {
    let text = BASE.replace(
        FILE,
        &format!("{KAFKA}\nstart = 2024-01-01T00:00:00Z\nproperties = {{ a.b = 1, \"c.d\" = \"e\" }}"),
    );
    let text = text.replace(
        "\"timestamp\"",
        r#"{ type = "timestamp", from = "a.t", zone = "Asia/Seoul", unit = "us" }"#,
    );
    let pipeline = load(&format!(
        r#"{text}allowed_lateness = "1h"
        on_error = "pause"
        limits = {{ memory = "1MiB", call = "5ms", configure = "1s", accumulator = 64, windows = 3 }}
        [sinks.cache]
        input = "sums.late"
        type = "redis"
        url = "redis://cache"
        key = "k:{{user}}"
        ttl = "2h""#
    ))
    .unwrap();

    let Input::Kafka { topics, start, .. } = &pipeline.sources[0].input.value else { panic!("not Kafka") };
    assert_eq!(*start, KafkaStart::At(Timestamp(1_704_067_200_000)));
    assert_eq!((&*topics[0].properties["a.b"].0, &*topics[0].properties["c.d"].0), ("1", "e"));
    let time = &pipeline.sources[0].fields[1];
    assert_eq!((time.data_type, &*time.from, time.unit), (DataType::Timestamp, "a.t", TimeUnit::Micros));
    assert_eq!(time.zone.as_deref(), Some("Asia/Seoul"));
    let watermark = pipeline.sources[0].watermark.as_ref().unwrap();
    assert_eq!(
        (watermark.idle, watermark.max_ahead),
        (Some(Duration::from_secs(60)), Some(Duration::from_secs(3600)))
    );
    let step = &pipeline.steps[0];
    let (call, configure) = (Duration::from_millis(5), Duration::from_secs(1));
    assert_eq!(step.limits, Limits { memory: 1 << 20, call, configure, accumulator: 64, windows: 3 });
    assert_eq!(step.on_error, OnError::Pause);
    assert!(matches!(&step.kind, StepKind::Window(step) if step.allowed_lateness.as_secs() == 3600));
    assert_eq!(pipeline.sinks[0].input.value.to_string(), "sums.late");
    assert!(
        matches!(pipeline.sinks[0].output.value, Output::Redis { ttl: Some(ttl), .. } if ttl.as_secs() == 7200)
    );
}

#[test]
fn variables_and_files_are_taken_as_plain_text() {
    let settings = r#"a = "<${ODD}>", b = "${EMPTY:-k:{x}}${UNSET:-}", c = "$${A} $5", d = [{ file = "zones.csv" }], e = 0x10"#;
    let pipeline = load(&with_settings(settings)).unwrap();
    let expected =
        json!({ "a": "<\"}\nx = ${A}>", "b": "k:{x}", "c": "${A} $5", "d": ["a,${B}\n"], "e": 16 });
    assert_eq!(json!(pipeline.steps[0].operators()[1].1.settings), expected);
}

#[test]
fn an_error_shows_its_line_also_after_a_byte_order_mark_and_with_crlf() {
    let text = format!("\u{feff}{}", BASE.replace("key =", "kye =").replace('\n', "\r\n"));
    let expected = "unknown setting `kye`\n  --> dir/p.toml:12:1\n  12 | kye = [\"user\"]\n     | ^^^\n  help: did you mean `key`?";
    assert_eq!(refusal(&text), expected);
}

#[test]
fn each_mistake_has_a_place_and_a_way_out() {
    let file_sink = |name: &str, path: &str| {
        format!("[sinks.{name}]\ninput = \"sums\"\ntype = \"file\"\npath = \"{path}\"\n")
    };
    let filter = |name: &str, input: &str| {
        format!("[steps.{name}]\ninput = \"{input}\"\ntransform = {{ use = \"filter\" }}\n")
    };
    let cases = [
        (BASE.replace("\"string\"", "\"strnig\""), "did you mean `string`?"),
        (BASE.replace("\"file\"", "\"fiel\""), "did you mean `file`?"),
        (BASE.replace("field = \"time\"", "field = \"tiem\""), "did you mean `time`?"),
        (BASE.replace("field = \"time\"", "field = \"user\""), "must be a timestamp"),
        (BASE.replace("field = \"time\"", "field = \"time\"\ndelay = 10"), "must be a duration"),
        (BASE.replace("field = \"time\"", "field = \"time\"\nadvance_when_idle = true"), "without `idle`"),
        (BASE.replace("\"timestamp\"", "{ type = \"timestamp\", zone = \"Asia/Seol\" }"), "Asia/Seoul"),
        (BASE.replace("\"timestamp\"", "{ type = \"timestamp\", format = \"%Q\" }"), "strftime"),
        (BASE.replace("\"timestamp\"", "{ type = 'timestamp', format = '%H:%M' }"), "lacks part of the date"),
        (BASE.replace("\"timestamp\"", "{ type = 'timestamp', format = '%F %I:%M' }"), "%p"),
        (BASE.replace("\"string\"", "{ type = 'date', unit = 's' }"), "counts only days"),
        (BASE.replace("\"string\"", "{ type = \"string\", unit = \"s\" }"), "takes no `unit`"),
        (BASE.replace("user =", "_op ="), "cannot be named"),
        (BASE.replace("name = \"p\"", "name = \"../p\""), "not safe"),
        (BASE.replace("name = \"p\"", ""), "`name` is missing"),
        (BASE.replace("steps.sums", "steps.\"a/b\""), "not safe"),
        (BASE.replace("steps.sums", "steps.dead-letters"), "reserved"),
        (BASE.replace("[\"user\"]", "[\"user\", \"user\"]"), "twice"),
        (BASE.replace("in.csv", "${UNSET}"), "UNSET is not set"),
        (BASE.replace("in.csv", "${UNSET"), "well-formed"),
        (BASE.replace("\"in.csv\"", "\"in.csv"), "not valid TOML"),
        (BASE.replace(FILE, &format!("{KAFKA}\nstart = \"soon\"")), "or a time"),
        (BASE.replace(FILE, &format!("{KAFKA}\npath = \"a\"")), "unknown setting `path`"),
        (BASE.replace("{ use = \"stats\" }", "[]"), "empty"),
        (BASE.replace("{ use = \"stats\" }", "[{ use = \"stats\" }, { use = \"stats\" }]"), "two operators"),
        (with_settings("table = { file = \"none.csv\" }"), "cannot read dir/none.csv"),
        (with_settings("max = nan"), "finite"),
        (format!("{BASE}limits = {{ call = \"0s\" }}"), "above zero"),
        (format!("{BASE}transform = {{ use = \"filter\" }}"), "takes no `key`"),
        (format!("{BASE}{}", filter("a", "smus")), "did you mean `sums`?"),
        (format!("{BASE}{}", filter("a", "sums.late")), "only a sink"),
        (format!("{BASE}{}", filter("a", "a")), "circle: a reads a"),
        (
            format!("{BASE}{}{}{}", filter("a", "b"), filter("b", "c"), filter("c", "b")),
            "circle: b reads c reads b\n",
        ),
        (format!("{BASE}{}{}", file_sink("a", "x"), file_sink("b", "../dir/x")), "both write"),
    ];
    for (text, expected) in cases {
        let error = load(&text).expect_err(expected);
        assert!(error.to_string().contains(expected), "expected {expected} in {error}");
        assert!(error.place.is_some() && error.help.is_some(), "{error}");
    }
}

#[test]
fn no_error_shows_a_secret() {
    let lines = [
        r#"url = "redis://:hunter2@cache""#,
        r#"ulr = "redis://user:hunter2@cache""#,
        r#"url = "redis://:hunter2@cache"#,
        r#"brokers = "${BAD NAME:-redis://:hunter2@cache}""#,
        r#"password = hunter2"#,
        r#"password = "a"hunter2""#,
        r#"propertise = { "sasl.password" = "é\"hunter2" }"#,
        r#"properties = { "sasl.pasword" = "hunter2", other = [] }"#,
        r#"properties = { "sasl.pasword" = "hunter2" other }"#,
        "properties.\"ssl.key.pem\" = \"\"\"\nhunter2\\q\n\"\"\"",
        "[source.properties]\nother = hunter2",
        r#"start = "${SECRET}""#,
        r#"format = "${SECRET}""#,
    ];
    for line in lines {
        let text = BASE.replace(FILE, &format!("{KAFKA}\n{line}"));
        let error =
            Given(&[("p.toml", &text), ("$SECRET", "hunter2")]).load(&Overrides::default()).unwrap_err();
        assert!(error.place.is_some() && !format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn steps_follow_their_inputs() {
    let text = format!("{BASE}input = \"first\"\n[steps.first]\ntransform = {{ use = \"ops/keep.wasm\" }}");
    let steps = load(&text).unwrap().steps;
    assert_eq!((&*steps[0].name, &*steps[1].name), ("first", "sums"));
    let transform = steps[0].operators()[0].1;
    assert_eq!((&*transform.name, &transform.code.value), ("keep", &Code::File("dir/ops/keep.wasm".into())));
}

#[test]
fn two_uses_of_one_aggregate_are_named_by_their_prefixes() {
    let both = r#"[{ use = "stats", prefix = "a_" }, { use = "stats", prefix = "b_" }]"#;
    let pipeline = load(&BASE.replace("{ use = \"stats\" }", both)).unwrap();
    let names: Vec<_> = pipeline.steps[0].operators().iter().map(|(_, spec)| spec.name.clone()).collect();
    assert_eq!(names, ["tumbling", "a_stats", "b_stats"]);
}

#[test]
fn extending_replaces_by_name_and_keeps_each_file_s_own_folder() {
    let base = format!(
        "{BASE}[sinks.a]\ninput = \"sums\"\ntype = \"file\"\npath = \"a\"\n[sinks.b]\nurl = \"${{UNSET}}\""
    );
    let child = "extends = \"../base/p.toml\"\n[source]\ntype = \"file\"\npath = \"new\"\n\
                 [sinks.b]\ninput = \"sums\"\ntype = \"file\"\npath = \"b\"";
    let pipeline =
        Given(&[("child/p.toml", child), ("base/p.toml", &base)]).load(&Overrides::default()).unwrap();
    assert!(matches!(&pipeline.sources[0].input.value, Input::File(path) if path == "child/new"));
    assert_eq!(
        (&*pipeline.name, pipeline.sources[0].format, pipeline.sources[0].fields.len()),
        ("p", None, 2)
    );
    assert!(matches!(&pipeline.sinks[0].output.value, Output::File(path) if path == "child/../base/a"));
    assert!(matches!(&pipeline.sinks[1].output.value, Output::File(path) if path == "child/b"));

    let child = "extends = \"base.toml\"\n[source.watermark]\nfield = \"time\"\ndelay = \"1s\"";
    let source = Given(&[("p.toml", child), ("base.toml", BASE)])
        .load(&Overrides::default())
        .unwrap()
        .sources
        .remove(0);
    assert_eq!((source.format, source.watermark.unwrap().delay.as_secs()), (Some(Format::Csv), 1));
}

#[test]
fn files_that_extend_each_other_are_refused() {
    let files = [("d/a.toml", "extends = \"b.toml\""), ("d/b.toml", "extends = \"../d/a.toml\"")];
    let error = Given(&files).load(&Overrides::default()).unwrap_err();
    assert!(error.message.contains("circle"), "{error}");
}

#[test]
fn replaced_parts_need_no_variables_and_bring_the_defaults_of_files() {
    let text = BASE.replace(FILE, &KAFKA.replace("b:1", "${UNSET}")) + "[sinks.a]\nurl = \"${UNSET}\"";
    let overrides = Overrides { inputs: vec!["-".into()], output: Some("out".into()) };
    let pipeline = Given(&[("dir/p.toml", &text)]).load(&overrides).unwrap();
    let watermark = pipeline.sources[0].watermark.as_ref().unwrap();
    assert_eq!((watermark.idle, watermark.max_ahead), (None, None));
    let files: Vec<_> = pipeline.sinks.iter().map(|sink| format!("{:?}", sink.output.value)).collect();
    assert_eq!(
        files,
        ["sums", "sums.late", "dead-letters"].map(|name| format!("File(\"out/{name}.jsonl\")"))
    );
}

#[test]
fn no_cut_of_a_file_panics() {
    let text = with_settings("token = \"é\", b = '''ü@'''");
    let refused = text.char_indices().filter(|(end, _)| load(&text[..*end]).is_err()).count();
    assert!(refused > text.len() / 2);
}
