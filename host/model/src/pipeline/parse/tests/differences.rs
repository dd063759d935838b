//! What counts as a change to a pipeline file.

use super::sources::TWO;
use super::*;

const REST: &str = r#"[steps.sums]
input = "all"
key = ["card"]
window = { use = "tumbling", size = "1m" }
aggregate = { use = "stats" }
emit = "updates"
[sinks.cache]
input = "sums"
type = "redis"
url = "redis://cache"
key = "k:{card}"
[sinks.lake]
input = "sums"
type = "iceberg"
warehouse = "lake"
table = "a.b"
omit = ["n"]
"#;

/// The pipeline before and after one edit.
fn edited(old: &str, new: &str) -> (Pipeline, Pipeline) {
    let text = format!("{TWO}{REST}");
    assert!(text.contains(old), "{old}");
    (load(&text).unwrap(), load(&text.replacen(old, new, 1)).unwrap())
}

#[test]
fn places_spelling_and_operators_make_no_difference() {
    let edits = [
        ("name =", "\n# Every line moves.\nname ="),
        ("[\"eu\", \"us\"]", "['us', 'eu']\nstart = 'earliest'\nformat = 'json'"),
        ("field = \"time\"", "idle = '60s', field = 'time'"),
        ("refunds.csv", "./${UNSET:-refunds}.csv"),
        ("card = \"string\"", "card = { type = 'string', from = 'card' }"),
        ("key = [\"card\"]", "key = 'card'\nemit_every = '1000ms'"),
        ("size = \"1m\"", "size = '2m'"),
        ("\"stats\"", "'percentiles'"),
    ];
    for (old, new) in edits {
        let (before, after) = edited(old, new);
        assert_eq!(before.differences(&after), [""; 0], "{new}");
    }
}

#[test]
fn a_source_names_what_differs_and_whether_it_reads_the_same() {
    let edits: [(&str, &str, &[&str], bool); 9] = [
        ("\"us\"", "'asia'", &["topic"], false),
        ("b:1\"", "c:1\"\nend = 'latest'", &["brokers", "end"], false),
        ("topic =", "properties.a = 1\nstart = 'latest'\ntopic =", &["properties", "start"], false),
        ("topic =", "format = 'avro'\nregistry = 'r'\ntopic =", &["format", "registry"], false),
        ("topic =", "decimal = ','\ntopic =", &["decimal"], true),
        ("card = \"string\"", "price = 'int', card = 'int'", &["fields.card", "fields.price"], true),
        ("card = \"string\", time = \"timestamp\"", "time = 'timestamp', card = 'string'", &["fields"], true),
        ("field = \"time\"", "field = 'time', delay = '1s'", &["watermark.delay"], true),
        ("watermark = { field = \"time\" }", "", &["watermark"], true),
    ];
    for (old, new, expected, reads_the_same) in edits {
        let (before, after) = edited(old, new);
        assert_eq!(before.sources[0].differences(&after.sources[0]), expected);
        assert_eq!(after.sources[0].reads_the_same(&before.sources[0]), reads_the_same, "{new}");
    }
    let (before, after) = edited("refunds.csv", "other.csv");
    assert_eq!(before.sources[1].differences(&after.sources[1]), ["path"]);
    assert_eq!(before.sources[0].differences(&before.sources[1])[0], "type");
    let renamed = load(&TWO.replace("auths", "payments")).unwrap();
    assert_eq!(before.sources[0].differences(&renamed.sources[0]), [""; 0]);
}

#[test]
fn steps_and_sinks_name_what_differs() {
    let edits: [(&str, &str, &[&str]); 9] = [
        ("input = \"all\"", "input = ['all']", &["input"]),
        ("key = [\"card\"]", "ttl = '1h'\nlimits.call = '1s'", &["key", "ttl", "limits"]),
        ("\"updates\"", "'complete'", &["emit"]),
        ("\"updates\"", "'updates'\nemit_every = '2s'", &["emit_every"]),
        ("\"stats\"", "'stats', prefix = 'a_'", &[]),
        ("redis://cache\"", "redis://:new@cache\"\nttl = '1h'", &["url", "ttl"]),
        ("input = \"sums\"", "input = 'all'", &["input"]),
        ("\"redis\"\nurl = \"redis://cache\"\nkey = \"k:{card}\"", "'stdout'", &["type"]),
        ("omit = [\"n\"]", "upkeep = false", &["omit", "upkeep"]),
    ];
    for (old, new, expected) in edits {
        let (before, after) = edited(old, new);
        let mut found = before.steps[1].differences(&after.steps[1]);
        found.extend(before.sinks.iter().zip(&after.sinks).flat_map(|(old, new)| old.differences(new)));
        assert_eq!(found, expected);
    }
}

#[test]
fn a_pipeline_names_all_that_no_swap_can_change() {
    let edits: [(&str, &str, &[&str]); 6] = [
        ("name = \"p\"", "name = 'q'\ncluster.partitions = 2", &["cluster", "name"]),
        ("card = \"string\"", "a = 'int', b = 'int'", &["sources.auths.fields"]),
        ("[steps.all]", "[source]\ntype = 'file'\npath = 'a'\nfields = {}\n[steps.all]", &["source"]),
        ("\"stats\"", "'stats', prefix = 'a_'", &["steps.sums.aggregate"]),
        (
            "[sinks.cache]",
            "[steps.new]\ninput = ['all']\n[sinks.other]",
            &["sinks.cache", "sinks.other", "steps.new"],
        ),
        ("redis://cache", "redis://other", &["sinks.cache"]),
    ];
    for (old, new, expected) in edits {
        let (before, after) = edited(old, new);
        assert_eq!(before.differences(&after), expected);
        assert_eq!(after.differences(&before), expected);
    }
}

#[test]
fn a_secret_that_has_changed_behind_its_variable_is_a_difference() {
    let text = TWO.replace("topic =", "properties.'sasl.password' = '${PASSWORD}'\ntopic =");
    let [old, new] = ["old", "new"]
        .map(|value| Given(&[("p.toml", &text), ("$PASSWORD", value)]).load(&Overrides::default()).unwrap());
    assert_eq!(old.differences(&new), ["sources.auths.properties"]);
}
