//! Several sources, lists of topics and unions.

use super::*;
use crate::pipeline::{KafkaEnd, Stream};

pub(super) const TWO: &str = r#"name = "p"
[sources.auths]
type = "kafka"
brokers = "b:1"
topic = ["eu", "us"]
fields = { card = "string", time = "timestamp" }
watermark = { field = "time" }
[sources.refunds]
type = "file"
path = "refunds.csv"
fields = { card = "string" }
[steps.all]
input = ["auths", "refunds"]
"#;

fn source_names(pipeline: &Pipeline) -> Vec<&str> {
    pipeline.sources.iter().map(|source| source.name.as_str()).collect()
}

fn with_inputs(text: &str, inputs: &[&str]) -> Result<Pipeline> {
    let overrides = Overrides { inputs: inputs.iter().map(PathBuf::from).collect(), output: None };
    Given(&[("p.toml", text), ("$HOME", "/home/me")]).load(&overrides)
}

/// What each source reads, in a word.
fn reads(text: &str, inputs: &[&str]) -> Vec<String> {
    let word = |source: &crate::pipeline::SourceSpec| match &source.input.value {
        Input::File(path) => path.display().to_string(),
        Input::Stdin => "stdin".into(),
        Input::Kafka { .. } => "kafka".into(),
    };
    with_inputs(text, inputs).unwrap().sources.iter().map(word).collect()
}

#[test]
fn sources_keep_the_order_of_the_file_and_each_topic_has_its_place() {
    let text = TWO.replace("topic =", "end = 2024-01-01T00:00:00Z\ntopic =")
        + "[source]\ntype = 'file'\npath = 'a'\nfields = {}";
    let pipeline = load(&text).unwrap();
    assert_eq!(source_names(&pipeline), ["auths", "refunds", "source"]);
    let Input::Kafka { topics, end, .. } = &pipeline.sources[0].input.value else { panic!("not Kafka") };
    let topics =
        Vec::from_iter(topics.iter().map(|it| (&*it.topic, &*it.brokers, it.places["topic"].column)));
    assert_eq!(topics, [("eu", "b:1", 10), ("us", "b:1", 16)]);
    assert_eq!(*end, Some(KafkaEnd::At(Timestamp(1_704_067_200_000))));
    assert!(!pipeline.sources[0].is_endless() && load(TWO).unwrap().sources[0].is_endless());
    assert!(pipeline.sources[0].watermark.is_some() && pipeline.sources[1].watermark.is_none());
}

#[test]
fn a_list_makes_a_union_with_or_without_an_operator() {
    let steps = "[steps.last]\ninput = ['all', 'one']\nprocess = { use = 'dedupe' }\n\
                 [steps.one]\ninput = ['plain']\n[steps.plain]\ninput = 'auths'\ntransform = { use = 'filter' }";
    let steps = load(&format!("{TWO}{steps}")).unwrap().steps;
    let outline = steps.iter().map(|step| (&*step.name, step.is_union, matches!(step.kind, StepKind::Union)));
    assert_eq!(
        Vec::from_iter(outline),
        [("all", true, true), ("plain", false, false), ("one", true, true), ("last", true, false)]
    );
    assert!(steps[0].reads(&Stream::Source("refunds".into())) && steps[3].reads(&Stream::Step("one".into())));
    assert_eq!(steps[0].streams().count(), 1);
}

#[test]
fn a_step_reads_the_only_source_whatever_its_name() {
    let pipeline = load(&BASE.replace("[source", "[sources.clicks")).unwrap();
    assert_eq!(pipeline.steps[0].input_names(), ["clicks"]);
}

#[test]
fn the_words_of_these_settings_are_still_free_as_names() {
    for name in ["sources", "union", "_input", "end", "Sums"] {
        let pipeline = load(&format!("{BASE}[steps.{name}]\ntransform = {{ use = 'filter' }}")).unwrap();
        assert_eq!(pipeline.steps[1].name, name);
    }
}

#[test]
fn each_mistake_is_underlined() {
    let input = |list: &str| TWO.replace("[\"auths\", \"refunds\"]", list);
    let topic = |lines: &str| TWO.replace("[\"eu\", \"us\"]", lines);
    let cases = [
        (input("[]"), "`input` is an empty list", "[]"),
        (input("['auths', \"auths\"]"), "`auths` is in `input` twice", "\"auths\""),
        (input("['auths', 'refnuds']"), "did you mean `refunds`?", "'refnuds'"),
        (input("['auths', 'source']"), "unknown input `source`", "'source'"),
        (input("['auths', 'dead-letters']"), "only a sink", "'dead-letters'"),
        (input("['auths', ['refunds']]"), "must be a string", "['refunds']"),
        (input("['auths', 'all']"), "circle: all reads all", "'all'"),
        (
            input("['auths', 'b']\n[steps.b]\ninput = ['refunds', 'all']"),
            "circle: all reads b reads all",
            "'b'",
        ),
        (input("'auths'"), "`window` is missing", "[steps.all]"),
        (input("['auths']\nkey = 'card'"), "`window` is missing", "[steps.all]"),
        (input("['auths']\non_error = 'pause'"), "takes no `on_error`", "'pause'"),
        (format!("{TWO}[steps.b]\ntransform = {{ use = 'filter' }}"), "has no `input`", "[steps.b]"),
        (format!("{TWO}[sinks.b]\ntype = 'stdout'\ninput = ['all']"), "one input", "['all']"),
        (TWO.replace("steps.all", "steps.auths"), "name of the source `auths`", "[steps.auths]"),
        (TWO.replace("steps.all", "steps.Auths"), "name of the source `auths`", "[steps.Auths]"),
        (TWO.replace("steps.all", "steps.Source"), "reserved", "[steps.Source]"),
        (TWO.replace("sources.refunds", "sources.AUTHS"), "only in case", "[sources.AUTHS]"),
        (TWO.replace("sources.refunds", "sources.Dead-Letters"), "reserved", "[sources.Dead-Letters]"),
        (TWO.replace("sources.refunds", "sources.'a=b'"), "not safe", "[sources.'a=b']"),
        (format!("{BASE}[sources.source]"), "one source", "[sources.source]"),
        ("name = 'p'\n[sources]\ntype = 'file'".into(), "write [sources.NAME]", "'file'"),
        (
            TWO.replace("fields = { card = \"string\" }", ""),
            "add [sources.refunds.fields]",
            "[sources.refunds]",
        ),
        (topic("[]"), "`topic` is an empty list", "[]"),
        (topic("['eu', \"eu\"]"), "`eu` is in `topic` twice", "\"eu\""),
        (topic("['eu', '']"), "is empty", "''"),
        (topic("'eu'\nend = 'earliest'"), "\"latest\" or a time", "'earliest'"),
        (
            topic("'eu'\nstart = '2024-02-01T00:00:00Z'\nend = '2024-01-01T00:00:00Z'"),
            "not after `start`",
            "'2024-01-01T00:00:00Z'",
        ),
        (TWO.replace("path =", "end = 'latest'\npath ="), "unknown setting `end`", "end"),
    ];
    for (text, expected, underlined) in cases {
        let error = load(&text).expect_err(expected);
        assert!(
            error.to_string().contains(expected) && error.help.is_some(),
            "expected {expected} in {error}"
        );
        let place = error.place.as_ref().unwrap();
        assert_eq!(&place.text[place.column - 1..][..place.width], underlined, "{error}");
    }
    assert!(refusal("name = 'p'\n[sources]").contains("`source` is missing"));
}

#[test]
fn no_error_shows_a_secret_of_a_named_source() {
    let lines = [
        "properties = { 'sasl.password' = 'hunter2', other = [] }",
        "properties = { other = 'hunter2' other }",
        "registry = 'http://user:hunter2@registry'",
        "format = 'avro'\nregistry = { url = 'u', password = 'hunter2', user = 'a' }",
        "[sources.auths.properties]\nother = hunter2",
        "[sources.auths.registry]\ntoken = hunter2",
        "end = '${SECRET}'",
    ];
    let mut texts =
        Vec::from(lines.map(|line| TWO.replace("[sources.refunds]", &format!("{line}\n[sources.refunds]"))));
    texts.push(TWO.replace("[\"eu\", \"us\"]", "['${SECRET}', '${SECRET}']"));
    texts.push("name = 'p'\nsources.a = { type = 'kafak', properties.other = 'hunter2' }".into());
    for text in texts {
        let error =
            Given(&[("p.toml", &text), ("$SECRET", "hunter2")]).load(&Overrides::default()).unwrap_err();
        assert!(error.place.is_some() && !format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn extending_replaces_the_parts_of_each_source_and_adds_sources() {
    let child = "extends = 'base/p.toml'\n[sources.more]\ntype = 'file'\npath = 'more'\nfields = {}\n\
                 [sources.auths]\ntype = 'file'\npath = 'auths'\n[sources.refunds.fields]\nsum = 'int'";
    let pipeline = Given(&[("p.toml", child), ("base/p.toml", TWO)]).load(&Overrides::default()).unwrap();
    assert_eq!(source_names(&pipeline), ["auths", "refunds", "more"]);
    let [auths, refunds, _] = &pipeline.sources[..] else { panic!("not three") };
    assert!(matches!(&auths.input.value, Input::File(path) if path == "auths"));
    assert!(auths.fields.len() == 2 && auths.watermark.is_some());
    assert!(matches!(&refunds.input.value, Input::File(path) if path == "base/refunds.csv"));
    assert_eq!(Vec::from_iter(refunds.schema().names()), ["sum"]);

    let child = "extends = 'base.toml'\n[sources.source.watermark]\nfield = 'time'\ndelay = '1s'";
    let pipeline = Given(&[("p.toml", child), ("base.toml", BASE)]).load(&Overrides::default()).unwrap();
    assert_eq!(source_names(&pipeline), ["source"]);
    assert_eq!(pipeline.sources[0].watermark.as_ref().unwrap().delay.as_secs(), 1);
}

#[test]
fn an_input_replaces_the_source_that_it_names_and_is_otherwise_a_path() {
    assert_eq!(reads(TWO, &["refunds=day=1/a"]), ["kafka", "day=1/a"]);
    assert_eq!(reads(TWO, &["refunds=~/a", "auths=-"]), ["stdin", "/home/me/a"]);
    assert_eq!(reads(BASE, &["day=1/a"]), ["day=1/a"]);
    assert_eq!(reads(BASE, &["source=a"]), ["a"]);
    assert_eq!(reads(BASE, &["./source=a"]), ["./source=a"]);
    assert_eq!(reads(&BASE.replace("[source", "[sources.clicks"), &["a"]), ["a"]);
    assert_eq!(reads(&TWO.replace("refunds", "source"), &["a"]), ["kafka", "a"]);

    let mistakes: [(&[&str], &str); 6] = [
        (&["a.csv"], "write --input NAME=PATH, with one of `auths`, `refunds`"),
        (&["auth=a.csv"], "did you mean `auths`?"),
        (&["auths="], "no path"),
        (&["auths=a", "auths=b"], "`auths` twice"),
        (&["auths=-", "auths=-"], "`auths` twice"),
        (&["auths=-", "refunds=-"], "cannot both read standard input"),
    ];
    for (inputs, expected) in mistakes {
        let error = with_inputs(TWO, inputs).unwrap_err().to_string();
        assert!(error.contains(expected), "expected {expected} in {error}");
    }
}

#[test]
fn an_output_folder_gets_the_sources_that_no_step_reads() {
    let overrides = Overrides { inputs: Vec::new(), output: Some("out".into()) };
    let pipeline = Given(&[("p.toml", &TWO.replace("\"auths\", ", ""))]).load(&overrides).unwrap();
    let inputs = Vec::from_iter(pipeline.sinks.iter().map(|sink| sink.input.value.to_string()));
    assert_eq!(inputs, ["auths", "all", "dead-letters"]);
}

#[test]
fn a_source_knows_the_names_of_its_partitions() {
    let here = env!("CARGO_MANIFEST_DIR");
    let cases = [
        ("refunds=a", &["eu/0", "us/12"][..], &["eu", "eu/x", "e/0", "other/0", "stdin"][..]),
        ("auths=-", &["stdin"], &["eu/0", "-"]),
        ("auths=gone/0.jsonl", &["0.jsonl"], &["1.jsonl", "gone/0.jsonl"]),
        (&format!("auths={here}"), &["Cargo.toml", "src/lib.rs"], &["src", "model", "eu/0"]),
    ];
    for (input, own, others) in cases {
        let source = with_inputs(TWO, &[input]).unwrap().sources.remove(0);
        assert!(own.iter().all(|name| source.reads_partition(name)), "{input}");
        assert!(!others.iter().any(|name| source.reads_partition(name)), "{input}");
    }
}

#[test]
fn no_cut_of_a_file_with_several_sources_panics() {
    let refused = (0..TWO.len()).filter(|&end| load(&TWO[..end]).is_err()).count();
    assert!(refused > TWO.len() / 2);
}
