//! The routes, their errors, and the OpenAPI description of both.

use std::collections::BTreeSet;

use mullion_harness::{Answer, Daemon, SUMS, events};
use serde_json::{Value, json};

use crate::rig::{built_in, causes, folder, operator_in, report, send, start, write_steps};

const JSON: &str = "content-type: application/json";
const WASM: &str = "content-type: application/wasm";

fn call(daemon: &Daemon, request: &str, content_type: &str, body: &[u8]) -> Answer {
    daemon.request(
        request,
        &[content_type, &format!("authorization: Bearer {}", daemon.token().unwrap())],
        body,
    )
}

/// The API's description of itself.
struct Description(Value);

impl Description {
    fn of(daemon: &Daemon) -> Self {
        Self(daemon.request("GET /v1/openapi.json", &[] as &[&str], b"").json())
    }

    fn resolve<'a>(&'a self, node: &'a Value) -> &'a Value {
        node["$ref"].as_str().map_or(node, |path| self.0.pointer(&path[1..]).expect("the reference exists"))
    }

    #[track_caller]
    fn assert_describes(&self, path: &str, method: &str, answer: &Answer) {
        let responses = &self.0["paths"][path][method]["responses"];
        let response =
            self.resolve(responses.get(answer.status.to_string()).unwrap_or(&responses["default"]));
        let checked = self.check(&response["content"]["application/json"]["schema"], &answer.json());
        assert_eq!(checked, Ok(()), "{method} {path}");
    }

    /// Stricter than JSON Schema: a field that is not described is an error.
    fn check(&self, schema: &Value, value: &Value) -> Result<(), String> {
        let schema = self.resolve(schema);
        if let Some(choices) = schema["oneOf"].as_array() {
            let problems: Vec<_> =
                choices.iter().filter_map(|choice| self.check(choice, value).err()).collect();
            return if problems.len() + 1 == choices.len() { Ok(()) } else { Err(problems.join(", and ")) };
        }
        let is_of = |name: &Value| match name.as_str() {
            Some("null") => value.is_null(),
            Some("boolean") => value.is_boolean(),
            Some("integer") => value.is_i64() || value.is_u64(),
            Some("number") => value.is_number(),
            Some("string") => value.is_string(),
            Some("array") => value.is_array(),
            Some("object") => value.is_object(),
            _ => false,
        };
        let listed = |key: &str| schema[key].as_array().into_iter().flatten();
        let fits = *schema == true
            || (is_of(&schema["type"]) || listed("type").any(is_of))
                && (schema["enum"].is_null() || listed("enum").any(|choice| choice == value))
                && listed("required").all(|name| value.get(name.as_str().unwrap()).is_some());
        if !fits {
            return Err(format!("{value} is not described by {schema}"));
        }
        if *schema != true {
            value.as_array().into_iter().flatten().try_for_each(|item| self.check(&schema["items"], item))?;
            for (name, field) in value.as_object().into_iter().flatten() {
                let described = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
                self.check(described, field).map_err(|problem| format!("{name}: {problem}"))?;
            }
        }
        Ok(())
    }
}

#[test]
fn the_description_has_exactly_the_routes_and_methods_that_are_served_and_says_which_need_the_token() {
    let (_scratch, daemon) = start(SUMS);
    let description = Description::of(&daemon);
    let paths = description.0["paths"].as_object().unwrap();
    let served: BTreeSet<String> =
        serde_json::from_value(call(&daemon, "GET /v1", JSON, b"").json()["routes"].take()).unwrap();
    assert_eq!(served, paths.keys().cloned().collect());

    for (path, methods) in paths {
        for method in ["get", "post", "put", "patch", "delete"] {
            let url = path.replace("{target}", "sums").replace("{step}", "sums");
            let answer = daemon.request(&format!("{} {url}", method.to_uppercase()), &[JSON], b"");
            let expected =
                methods.get(method).map_or(405, |it| if it["security"].is_null() { 401 } else { 200 });
            assert_eq!(answer.status, expected, "{method} {path}");
            if expected != 405 {
                description.assert_describes(path, method, &answer);
            }
        }
    }
}

#[test]
fn the_answers_are_as_described() {
    let (scratch, mut daemon) = start(&format!(
        "{SUMS}[steps.kept]\ntransform = {{ use = \"filter\", field = \"value\", min = 0 }}\n"
    ));
    let description = Description::of(&daemon);
    let check = |daemon: &Daemon, method: &str, path: &str, query: &str, body: Value| {
        let url = path.replace("{target}", "sums").replace("{step}", "sums");
        let answer = call(
            daemon,
            &format!("{} {url}{query}", method.to_uppercase()),
            JSON,
            body.to_string().as_bytes(),
        );
        assert_eq!(answer.status, 200, "{answer:?}");
        description.assert_describes(path, method, &answer);
    };
    check(
        &daemon,
        "post",
        "/v1/operators/{target}/swap",
        "",
        json!({ "set": { "size": "5s" }, "mode": "shadow" }),
    );
    send(&mut daemon, &[("a", 1, 1.0), ("a", 11, 1.0)]);
    daemon.wait_for_status("a sample", |it| it["steps"].to_string().contains("\"live\":{"));
    check(&daemon, "get", "/v1/status", "", Value::Null);
    check(&daemon, "get", "/v1/steps/{step}/state", "?key=a", Value::Null);
    check(&daemon, "post", "/v1/operators/{target}/promote", "", Value::Null);
    check(&daemon, "post", "/v1/operators/{target}/rollback", "", Value::Null);
    write_steps(&scratch, &SUMS.replace("sums", "other"));
    check(&daemon, "get", "/v1/plan", "", Value::Null);
    check(&daemon, "post", "/v1/apply", "", json!({ "drop_steps": ["sums"] }));
    write_steps(&scratch, &(SUMS.replace("sums", "other") + SUMS));
    assert_eq!(call(&daemon, "POST /v1/apply", "accept: */*", b"").json()["changes"][0]["name"], "sums");
    write_steps(&scratch, "[steps");
    let invalid = call(&daemon, "GET /v1/plan", JSON, b"");
    assert_eq!((invalid.status, &invalid.json()["error"]["code"]), (422, &json!("invalid-pipeline")));
    description.assert_describes("/v1/plan", "get", &invalid);
}

#[test]
fn the_status_of_a_paused_run_over_a_file_is_as_described() {
    let failing = crate::rig::guest(mullion_test_guests::transform(), "mischief = \"panic\"");
    let scratch = folder(&format!("[steps.failing]\ntransform = {failing}\non_error = \"pause\"\n"));
    scratch.write("in.jsonl", events(&[("a", 1, 1.0)]));
    let mut daemon = scratch.mullion(["run", "pipeline.toml"]).daemon();
    daemon.wait_for_status("the pause", |status| status["state"] == "paused");
    Description::of(&daemon).assert_describes(
        "/v1/status",
        "get",
        &call(&daemon, "GET /v1/status", JSON, b""),
    );
}

#[test]
fn a_bare_component_is_swapped_with_its_mode_and_settings_in_the_url() {
    let (_scratch, daemon) = start(SUMS);
    let swap = |query: &str| {
        call(&daemon, &format!("POST /v1/operators/sums/swap{query}"), WASM, &built_in("stats"))
    };
    assert_eq!(swap("?mode=dry-run").json()["effect"], "checked");
    assert_eq!(swap("?mode=reset-state&set=%7B%22field%22:null%7D").json()["state"], "reset");
    assert_eq!(operator_in(&daemon.status(), "sums")["state"]["name"], "stats()");
    assert_eq!(causes(&daemon, "sums"), ["start", "swap"]);
}

#[test]
fn a_change_is_refused_once_its_step_is_not_at_the_revision_that_it_expects() {
    let (_scratch, daemon) = start(SUMS);
    let revision = || daemon.status()["steps"][0]["revision"].as_str().unwrap_or("none").to_owned();
    let post = |verb: &str, revision: &str, body: &str| {
        call(
            &daemon,
            &format!("POST /v1/operators/sums.tumbling/{verb}?expect={revision}"),
            JSON,
            body.as_bytes(),
        )
    };
    let shadow = || report(&daemon, &["swap", "sums", "--shadow", "--set=size=5s"], &[]);
    let (swap, mut outdated) = (r#"{ "set": { "size": "1m" } }"#, vec![revision()]);
    shadow();
    outdated.push(revision());
    // Its twin is another shadow, which has compared other rows.
    shadow();
    for revision in &outdated {
        for verb in ["promote", "rollback", "swap"] {
            let answer = post(verb, revision, swap);
            assert_eq!((answer.status, &answer.json()["error"]["code"]), (409, &json!("conflict")), "{verb}");
        }
    }
    daemon.ask(["promote", "sums", "--expect", &outdated[1]]).exited(1, &["`tumbling` has a shadow"]);

    // A dry run changes nothing, and of requests that race for one revision a single one is carried out.
    let seen = revision();
    daemon.ask(["swap", "sums", "--dry-run", "--set=size=2s", "--expect", &seen]).succeeded();
    let (post, seen) = (&post, &seen);
    let mut statuses = std::thread::scope(|scope| {
        let racers = ["promote", "rollback", "rollback", "swap"]
            .map(|verb| scope.spawn(move || post(verb, seen, swap)));
        racers.map(|racer| racer.join().unwrap().status)
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409]);
}

#[test]
fn every_bad_request_gets_a_json_error_and_changes_nothing() {
    let (scratch, daemon) = start(SUMS);
    write_steps(&scratch, &SUMS.replace("10s", "20s"));
    let swap = "POST /v1/operators/sums/swap";
    let deep = format!(r#"{{ "set": {{ "field": {}{} }} }}"#, "[".repeat(100_000), "]".repeat(100_000));
    let dotted = format!(r#"{{ "built_in": "stats", "set": {{ "{}": 1 }} }}"#, "x.".repeat(100_000));
    for (request, content_type, body, status, code) in [
        ("GET /v2/status", JSON, "", 404, "not-found"),
        ("DELETE /v1/status", JSON, "", 405, "method-not-allowed"),
        ("POST /v1/operators/none/swap", JSON, r#"{ "built_in": "stats" }"#, 404, "not-found"),
        ("POST /v1/operators/%FF/rollback", JSON, "", 400, "bad-request"),
        ("POST /v1/operators/sums/rollback?mode=dry-run", JSON, "", 400, "bad-request"),
        ("GET /v1/steps/sums/state?kee=a", JSON, "", 400, "bad-request"),
        ("GET /v1/steps/sums/state?key=a&key=b", JSON, "", 422, "refused"),
        ("GET /v1/plan?file=other.toml", JSON, "", 400, "bad-request"),
        ("POST /v1/apply?mode=dry-run", JSON, "", 400, "bad-request"),
        ("POST /v1/apply", JSON, r#"{ "dry_run": true }"#, 400, "bad-request"),
        ("POST /v1/apply", JSON, r#"{ "drop_steps": "sums" }"#, 400, "bad-request"),
        ("POST /v1/apply", JSON, "[]", 400, "bad-request"),
        ("POST /v1/apply", JSON, r#"{ "expect": "another" }"#, 409, "conflict"),
        (swap, "content-type: text/plain", r#"{ "built_in": "stats" }"#, 415, "unsupported-media-type"),
        (swap, JSON, "{", 400, "bad-request"),
        (swap, JSON, "{}", 400, "bad-request"),
        (swap, JSON, &deep, 400, "bad-request"),
        (swap, JSON, &dotted, 422, "refused"),
        (swap, JSON, r#"{ "built_in": "stats", "dry_run": true }"#, 400, "bad-request"),
        (swap, JSON, r#"{ "built_in": "stats", "component": "" }"#, 400, "bad-request"),
        (swap, JSON, r#"{ "component": "not base64" }"#, 400, "bad-request"),
        (swap, WASM, "(component)", 422, "refused"),
        (&format!("{swap}?mode=dry-run"), JSON, r#"{ "built_in": "stats" }"#, 400, "bad-request"),
        (&format!("{swap}?mode=dryrun"), WASM, "", 400, "bad-request"),
        (&format!("{swap}?set=1"), WASM, "", 400, "bad-request"),
    ] {
        let answer = call(&daemon, request, content_type, body.as_bytes());
        assert_eq!(
            (answer.status, answer.json()["error"]["code"].as_str()),
            (status, Some(code)),
            "{request} {body:.60}"
        );
    }
    assert_eq!(causes(&daemon, "sums"), ["start"]);
}
