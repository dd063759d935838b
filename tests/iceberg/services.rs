//! S3, as moto serves it, and a REST catalog that goes wrong on request.

use std::fmt::Write;

use mullion_harness::{Running, Signal, events, wait_until};
use serde_json::{Value, json};

use crate::rig::{COMMITTED, EVERY, LATEST, Lake, STATE, commit, lines, peer};

/// Moves a lake's tables to a new bucket, and returns the properties that reach it.
fn use_s3(lake: &mut Lake, bucket: &str) -> Value {
    let mut properties = peer("start_s3", json!({ "bucket": bucket }));
    lake.catalog.as_object_mut().unwrap().extend(properties.as_object().unwrap().clone());
    lake.catalog["warehouse"] = json!(format!("s3://{bucket}/lake"));
    (properties["s3.disable-ec2-metadata"], properties["s3.disable-config-load"]) =
        (json!("true"), json!("true"));
    properties
}

/// A lake in a new bucket, with a SQL catalog.
fn on_s3(bucket: &str) -> Lake {
    let mut lake = Lake::new();
    let properties = use_s3(&mut lake, bucket);
    lake.settings = format!("warehouse = 's3://{bucket}/lake/'\ncatalog = 'warehouse/catalog.db'\n");
    for (name, value) in properties.as_object().unwrap() {
        writeln!(lake.settings, "properties.'{name}' = {value}").unwrap();
    }
    lake
}

fn steer_s3(bucket: &str, habits: Value) {
    peer("steer_s3", json!({ "bucket": bucket, "habits": habits }));
}

/// Asserts that a run ends in this way, and waits for nothing.
#[track_caller]
fn ends_without_waiting(mut run: Running, code: i32, texts: &[&str]) {
    let is_waiting = |run: &Running| run.stderr().contains("waiting for Iceberg");
    wait_until("its end", || run.has_ended() || is_waiting(&run));
    assert!(!is_waiting(&run), "{}", run.stderr());
    run.wait().exited(code, texts);
}

/// A lake behind a REST catalog.
struct Rest {
    lake: Lake,
    url: Value,
}

impl Rest {
    fn new(mut lake: Lake, vended: &Value, settings: &str) -> Self {
        let url = peer("start_rest", json!({ "lake": lake.catalog, "vended": vended }));
        lake.table = "health.eu.rows".into();
        lake.settings = format!(
            "catalog = {url}\nwarehouse = 'main lake'\nproperties.credential = '${{CLIENT:-mullion:rest-hunter2}}'"
        );
        lake.pipeline("", "source", settings);
        Self { lake, url }
    }

    fn local(settings: &str) -> Self {
        Self::new(Lake::new(), &json!({}), settings)
    }

    fn steer(&self, order: &str) -> Value {
        peer("steer_rest", json!({ "url": self.url, "order": order }))
    }
}

#[track_caller]
fn finish_with_no_secret_logged(run: &mut Running) {
    let ended = run.finish();
    assert!(!ended.succeeded().stderr.contains("hunter2"), "{}", ended.stderr);
}

#[test]
fn a_table_on_s3_is_upserted_compacted_and_expired() {
    let mut lake = on_s3("upserts");
    let upkeep = "upkeep = { keep_snapshots = 2, compact_at = 3 }";
    lake.pipeline("", "source", &format!("{LATEST}\npartition_by = 'truncate(2, key)'\n{upkeep}"));
    let mut run = lake.live().env("MULLION_LOG", "trace").args(STATE).spawn();
    commit(&mut run, &[("a/1", 0, 1.0), ("a/2", 0, 2.0), ("a/3", 0, 3.0), ("한 글", 0, 4.0)]);
    commit(&mut run, &[("a/1", 0, 10.0)]);
    commit(&mut run, &[("a/2", 0, 20.0), ("a/4", 0, 5.0)]);
    commit(&mut run, &[("a/4", 0, 50.0)]);
    finish_with_no_secret_logged(&mut run);
    let rows = json!([["a/1", 10.0], ["a/2", 20.0], ["a/3", 3.0], ["a/4", 50.0], ["한 글", 4.0]]);
    assert_eq!(lake.columns(&["key", "value"]), rows);
    assert_eq!(lake.describe()["operations"], json!(["replace", "overwrite"]));
    lake.assert_has_only(serde_json::from_value(peer("list_s3", json!({ "bucket": "upserts" }))).unwrap());

    lake.settings = lake.settings.replace("s3://upserts", "s3://no-such-bucket");
    lake.table = "db.other".into();
    lake.pipeline("", "source", "");
    lake.live().run().exited(1, &["s3://no-such-bucket/lake/db/other", "NoSuchBucket"]);
}

#[test]
fn an_upload_may_take_longer_than_ten_seconds() {
    let lake = on_s3("slow");
    lake.pipeline("", "source", "");
    steer_s3("slow", json!({ "seconds": 11 }));
    ends_without_waiting(lake.on(&[("a", 0, 1.0)]).spawn(), 0, &[]);
    assert_eq!(lake.columns(&["key"]), json!([["a"]]));
}

#[test]
fn a_file_of_several_row_groups_goes_up_in_parts_of_one_size() {
    let lake = on_s3("parts");
    lake.pipeline_of("noise = 'string'", "");
    // Zstd leaves 36 MB of this, which is more than two row groups.
    let mut random = fastrand::Rng::with_seed(3);
    let text: String = std::iter::repeat_with(|| random.alphanumeric()).take(3_000_000).collect();
    let rows = (0..16_000).map(|row| json!({ "key": "a", "noise": text[row * 3000 % 2_997_001..][..3000] }));
    let run = lake.on_rows(rows.collect()).args(["--memory", "2GiB", "--checkpoint-every", "1h"]).spawn();
    ends_without_waiting(run, 0, &[]);
    let sql = "SELECT count(*) AS rows, min(length(noise)) AS length FROM db.rows";
    assert_eq!(lake.query(sql, &["rows", "length"]), json!([[16_000, 3000]]));
    assert_eq!(lake.describe()["data_files"], 1);
}

#[test]
fn a_request_that_s3_calls_bad_stops_the_run_and_an_expired_token_is_waited_out() {
    let lake = on_s3("bad");
    lake.pipeline("", "source", EVERY);
    steer_s3("bad", json!({ "code": "InvalidArgument" }));
    ends_without_waiting(lake.on(&[("a", 0, 1.0)]).args(STATE).spawn(), 1, &["InvalidArgument", "HTTP 400"]);

    steer_s3("bad", json!({}));
    lake.mullion(&["run", "pipeline.toml"]).args(STATE).run().succeeded();
    steer_s3("bad", json!({ "code": "ExpiredToken" }));
    let mut run = lake.on(&[("b", 0, 1.0)]).spawn();
    run.wait_for_log("ExpiredToken");
    steer_s3("bad", json!({}));
    run.wait().succeeded();
    assert_eq!(lake.columns(&["key"]), json!([["a"], ["b"]]));
}

#[test]
fn a_file_in_the_place_of_a_folder_stops_the_run() {
    let lake = Lake::with("");
    lake.scratch.write("warehouse/db", "");
    ends_without_waiting(lake.on(&[]).spawn(), 1, &["not a directory"]);
}

#[test]
fn a_certificate_that_is_not_trusted_stops_the_start() {
    let url = peer("start_untrusted", json!({}));
    let mut lake = on_s3("untrusted");
    let on_s3 = lake.settings.replace(&lake.catalog["s3.endpoint"].to_string(), &url.to_string());
    for settings in [format!("catalog = {url}"), on_s3] {
        lake.settings = settings;
        lake.pipeline("", "source", "");
        ends_without_waiting(lake.on(&[]).spawn(), 1, &["certificate"]);
    }
}

#[test]
fn a_token_is_renewed_when_the_catalog_answers_it_with_403() {
    let rest = Rest::local(EVERY);
    rest.steer("deny-with-403");
    let mut run = rest.lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0)]);
    rest.steer("expire-token");
    run.feed(events(&[("b", 0, 1.0)]));
    run.wait_until("an outcome", |run| {
        run.stderr().matches(COMMITTED).count() == 2 || run.stderr().contains("403 Forbidden")
    });
    assert_eq!(rest.lake.columns(&["key"]), json!([["a"], ["b"]]));
}

#[test]
fn a_token_is_not_used_once_it_has_expired() {
    let rest = Rest::local(EVERY);
    rest.steer("short-tokens");
    let mut run = rest.lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0)]);
    wait_until("the token's end", || rest.steer("token-is-old") == true);
    rest.steer("expire-token");
    commit(&mut run, &[("b", 0, 1.0)]);
    assert_eq!(rest.steer("denials"), 0);
}

#[test]
fn only_the_catalog_s_own_word_means_that_the_table_has_been_dropped() {
    let rest = Rest::local(EVERY);
    let mut run = rest.lake.live().spawn();
    commit(&mut run, &[("first", 0, 1.0)]);
    let outages = ["no-route", "proxy-404", "proxy-page"];
    for (count, outage) in (1..).zip(outages) {
        rest.steer(outage);
        run.feed(events(&[(outage, 0, 1.0)]));
        run.wait_until(outage, |run| run.stderr().matches("waiting for Iceberg").count() == count);
        rest.steer("up");
        run.wait_until("its commit", |run| run.stderr().matches("delivered to Iceberg").count() > count);
    }
    assert_eq!(rest.lake.columns(&["key"]), json!([["first"], ["no-route"], ["proxy-404"], ["proxy-page"]]));

    rest.lake.call("drop", json!({}));
    run.feed(events(&[("last", 0, 1.0)])).wait().exited(1, &["it has been dropped"]);
    rest.steer("proxy-404");
    rest.lake.live().run().exited(1, &["404 Not Found", "check `catalog`"]);
}

#[test]
fn a_void_partition_field_of_a_dropped_column_is_named_by_either_kind_of_catalog() {
    let mut rest = Rest::local("");
    let lake = &mut rest.lake;
    lake.adopt(
        json!([{ "name": "region", "type": "string" }]),
        json!({ "version": 1, "partition_by": ["region"] }),
    );
    lake.java("drop-partition-field", &["region"]);
    lake.call("upgrade", json!({}));
    lake.java("drop-column", &["region"]);
    let refusal = ["a `void` field of a dropped column", "drop that partition field"];
    lake.on(&[("a", 0, 1.0)]).run().exited(1, &refusal);
    lake.settings = "warehouse = 'warehouse'".into();
    lake.pipeline("", "source", "");
    lake.on(&[("a", 0, 1.0)]).run().exited(1, &refusal);

    lake.java("drop-partition-field", &["region"]);
    lake.on(&[("a", 0, 1.0)]).run().succeeded();
    assert_eq!(lake.scan(&["key"]), json!([["a"]]));
}

#[test]
fn rows_are_written_again_when_their_partition_column_is_widened_during_their_commit() {
    let rest = Rest::local("");
    rest.lake.pipeline_of("n = 'int'", "types.n = 'int'\nprimary_key = ['n', 'key']\npartition_by = 'n'");
    rest.lake.on_rows(json!([{ "n": 1, "key": "a" }, { "n": 1, "key": "b" }])).run().succeeded();
    rest.steer("widen-first");
    rest.lake.live().spawn().feed(lines(json!([{ "n": 1, "key": "a", "value": 5 }]))).finish().succeeded();
    assert_eq!(rest.lake.columns(&["n", "key", "value"]), json!([[1, "a", 5.0], [1, "b", 0.0]]));
}

#[test]
fn a_rest_catalog_gives_out_storage_credentials_and_its_tokens_are_renewed() {
    let mut lake = Lake::new();
    let vended = use_s3(&mut lake, "vended");
    let rest = Rest::new(
        lake,
        &vended,
        &format!("{LATEST}\npartition_by = 'day(ts)'\nupkeep = {{ keep_snapshots = 1 }}"),
    );
    let mut run = rest.lake.live().env("MULLION_LOG", "trace").spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 0, 2.0)]);
    rest.steer("expire-token");
    commit(&mut run, &[("a", 0, 10.0)]);
    finish_with_no_secret_logged(&mut run);
    assert_eq!(rest.lake.columns(&["key", "value"]), json!([["a", 10.0], ["b", 2.0]]));
    assert_eq!(rest.lake.describe()["operations"], json!(["overwrite"]));
}

#[test]
fn wrong_credentials_stop_the_start_and_are_not_shown() {
    let ended = Rest::local("").lake.live().env("CLIENT", "mullion:wrong-hunter2").run();
    assert!(!ended.exited(1, &["cannot sign in", "*** is not the secret"]).stderr.contains("hunter2"));
}

#[test]
fn after_a_conflict_the_deletes_are_those_of_the_other_writers_files() {
    let rest = Rest::local(LATEST);
    let mut run = rest.lake.live().spawn();
    commit(&mut run, &[("a", 0, 1.0), ("b", 0, 2.0), ("c", 0, 3.0)]);
    rest.steer("rewrite-first");
    commit(&mut run, &[("a", 0, 10.0)]);
    run.finish().exited(0, &["another writer has changed it"]);
    assert_eq!(rest.lake.columns(&["key", "value"]), json!([["a", 10.0], ["b", 2.0], ["c", 3.0]]));
    rest.lake.assert_tidy();
}

#[test]
fn a_commit_whose_outcome_is_unknown_is_not_written_twice() {
    let rest = Rest::local(EVERY);
    // A delayed commit is applied when the next one arrives, after the sink has seen the table without it.
    let mishaps = ["apply-and-say-409", "apply-and-say-500", "delay-and-say-504", "lose-and-say-502"];
    let mut run = rest.lake.live().spawn();
    let outcomes = |run: &Running| [COMMITTED, "in doubt"].map(|text| run.stderr().matches(text).count());
    for (count, mishap) in (1..).zip(mishaps) {
        rest.steer(mishap);
        run.feed(events(&[(mishap, 0, 1.0)]));
        run.wait_until(mishap, |run| outcomes(run).iter().sum::<usize>() == count);
    }
    run.finish().succeeded();
    assert_eq!(outcomes(&run), [1, 3]);
    assert_eq!(rest.lake.columns(&["key"]), json!(mishaps.map(|mishap| [mishap])));
    rest.lake.assert_tidy();
}

#[test]
fn a_kill_in_the_middle_of_a_commit_loses_and_repeats_nothing() {
    let rest = Rest::local(EVERY);
    let mishaps = ["apply-and-hang", "delay-and-hang", "lose-and-hang"];
    for mishap in mishaps {
        rest.steer(mishap);
        let mut run = rest.lake.live().args(STATE).spawn();
        run.feed(events(&[(mishap, 0, 1.0)])).wait_until(mishap, |_| rest.steer("is-hanging") == true);
        let _ = run.end_with(Signal::KILL);
        let mut run = rest.lake.live().args(STATE).spawn();
        run.wait_for_log("checkpoint complete");
        run.end_with(Signal::TERM).succeeded();
    }
    assert_eq!(rest.lake.columns(&["key"]), json!(mishaps.map(|mishap| [mishap])));
}

#[test]
fn the_stream_waits_for_a_catalog_that_is_down_and_status_says_so() {
    let rest = Rest::local(EVERY);
    let mut run = rest.lake.live().daemon();
    commit(&mut run, &[("before", 0, 1.0)]);
    rest.steer("down");
    run.feed(events(&[("during", 0, 1.0)]));
    run.wait_for_status("the outage", |status| status.to_string().contains("down for maintenance"));
    rest.steer("up");
    run.finish().succeeded();
    assert_eq!(rest.lake.columns(&["key"]), json!([["before"], ["during"]]));
}
