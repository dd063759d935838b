//! `mullion schema`, held against the parser by a validator that is not ours.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use mullion_harness::{SOURCE, SUMS, Scratch, in_repository};
use serde_json::Value;

use crate::output_of;

fn write_schema(scratch: &Scratch) -> PathBuf {
    scratch.write("schema.json", &scratch.mullion(["schema"]).run().succeeded().stdout)
}

fn validator(schema: &Path) -> Command {
    let mut command = Command::new(in_repository("scripts/python"));
    command.args(["-m", "check_jsonschema", "--output-format", "json", "--schemafile"]).arg(schema);
    command
}

fn pipelines_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flatten().flat_map(|entry| pipelines_under(entry.path())).collect(),
        Err(_) => {
            let is_toml = path.extension().is_some_and(|extension| extension == "toml");
            let is_pipeline =
                is_toml && fs::read_to_string(&path).is_ok_and(|text| !text.contains("[package]"));
            Vec::from_iter(is_pipeline.then_some(path))
        }
    }
}

#[test]
fn it_accepts_every_pipeline_in_the_repository() {
    let scratch = Scratch::new();
    let folders = ["examples", "tests/conformance/cases", "tests/dashboard/every-setting"];
    let files = folders.map(|folder| pipelines_under(in_repository(folder)));
    assert!(files.iter().all(|files| files.len() >= 2));
    output_of(validator(&write_schema(&scratch)).args(files.concat()));
}

/// The names under every `properties`, but for the settings of built-ins, which come from their own manifests.
fn settings_in(schema: &Value, found: &mut BTreeSet<String>) {
    match schema {
        Value::Object(keywords) if schema["if"]["required"][0] != "use" => {
            for (keyword, value) in keywords {
                for (name, setting) in
                    value.as_object().into_iter().flatten().filter(|_| keyword == "properties")
                {
                    found.insert(name.clone());
                    settings_in(setting, found);
                }
                if keyword != "properties" {
                    settings_in(value, found);
                }
            }
        }
        Value::Array(items) => items.iter().for_each(|item| settings_in(item, found)),
        _ => {}
    }
}

#[test]
fn the_parser_takes_every_setting_in_the_form_that_it_describes() {
    let (scratch, mut texts) = (Scratch::new(), String::new());
    scratch.write("events.csv", "");
    for name in ["file.toml", "kafka.toml", "cluster.toml", "sources.toml"] {
        let text =
            fs::read_to_string(in_repository("tests/dashboard/every-setting").join(name)).expect("it exists");
        scratch.write(name, &text);
        scratch.mullion(["check", name]).run().succeeded();
        texts += &text;
    }
    let mut settings = BTreeSet::new();
    settings_in(
        &serde_json::from_reader(fs::File::open(write_schema(&scratch)).expect("it exists"))
            .expect("it is JSON"),
        &mut settings,
    );
    let is_used = |name: &String| {
        [" {} =", "\n{} =", "[{}]", "[{}.", ".{}]"]
            .iter()
            .any(|form| texts.contains(&form.replace("{}", name)))
    };
    // One excludes the password, and the other needs a certificate. The registry's tests have them.
    assert_eq!(Vec::from_iter(settings.iter().filter(|name| !is_used(name))), ["ca_file", "token"]);
}

#[test]
fn it_refuses_the_mistakes_that_the_parser_refuses() {
    let (scratch, good) =
        (Scratch::new(), format!("{SOURCE}{SUMS}[sinks.out]\ninput = \"sums\"\ntype = \"stdout\"\n"));
    scratch.write("in.jsonl", "");
    let mistakes = [
        ("name =", "nane ="),
        ("path =", "topic ="),
        ("\"file\"", "\"ftp\""),
        ("\"float\"", "\"double\""),
        ("field = \"ts\"", "field = \"ts\"\ndelay = \"10 seconds\""),
        ("field = \"ts\"", "delay = \"10s\""),
        ("key = [", "keys = ["),
        ("key = [", "input = []\nkey = ["),
        ("key = [", "input = [\"source\", \"source\"]\nkey = ["),
        ("[source]", "[sources.other]\ntype = \"ftp\"\n[source]"),
        ("key = [", "parallelism = 0\nkey = ["),
        ("key = [", "limits = { memory = \"1G\" }\nkey = ["),
        ("key = [", "emit = \"always\"\nkey = ["),
        ("size =", "length ="),
        (", size = \"10s\"", ""),
        ("use = \"stats\", ", ""),
        ("\"stdout\"", "\"stdout\"\nttl = \"1h\""),
        ("\"stdout\"", "\"redis\""),
    ];
    let mut bad = BTreeSet::new();
    for (index, (right, wrong)) in mistakes.into_iter().enumerate() {
        let name = format!("{index}.toml");
        scratch.write(&name, good.replacen(right, wrong, 1));
        scratch.mullion(["check", &name]).run().exited(2, &[]);
        bad.insert(name);
    }
    scratch.write("good.toml", good);
    scratch.mullion(["check", "good.toml"]).run().succeeded();
    let output =
        validator(&write_schema(&scratch)).arg("good.toml").args(&bad).current_dir(scratch.path("")).output();
    let report: Value = serde_json::from_slice(&output.expect("it runs").stdout).expect("its report is JSON");
    let errors = report["errors"].as_array().into_iter().flatten();
    assert_eq!(
        errors.filter_map(|error| Some(error["filename"].as_str()?.to_owned())).collect::<BTreeSet<_>>(),
        bad
    );
}
