//! What `check` says of the settings that the example brings.

use mullion_harness::Scratch;

use crate::example;

#[test]
fn each_file_of_the_example_is_valid_with_no_service_to_reach() {
    for file in ["pipeline.toml", "kafka.toml", "side-by-side.toml"] {
        Scratch::new().mullion(["check", &example(file)]).run().succeeded();
    }
}

#[test]
fn a_source_that_cannot_work_is_refused_with_what_to_change() {
    let registry = "registry = \"${SCHEMA_REGISTRY_URL:-http://localhost:8081}\"";
    let text = std::fs::read_to_string(example("kafka.toml")).unwrap();
    let text = text.replace("\"pipeline.toml\"", &format!("{:?}", example("pipeline.toml")));
    for (old, new, why) in [
        (registry, "", "`registry` is missing"),
        ("format = \"avro\"", "", "only Avro has a registry"),
        ("format = \"avro\"", "format = \"csv\"", "CSV has no lists"),
        ("explode = \"samples\"", "explode = \"sample\"", "no field reads from the elements"),
        (registry, "registry = { url = 'http://r', username = 'a' }", "`password` is missing"),
        (registry, "registry = { url = 'http://r', username = 'a', token = 'b' }", "two ways to log in"),
        (registry, "registry = { url = 'https://r', ca_file = 'p.toml' }", "holds no certificate"),
    ] {
        let scratch = Scratch::new();
        scratch.write("p.toml", text.replace(old, new));
        scratch.mullion(["check", "p.toml"]).run().exited(2, &[why]);
    }
}
