//! Writing hashes.

use mullion_harness::Signal;

use crate::rig::events::{Event, ticks};
use crate::rig::{Hashes, Instance, Job};

/// Each hash under a prefix as `KEY START..END COUNT`.
fn summary(redis: &Hashes, prefix: &str) -> Vec<String> {
    let hashes = redis.all(prefix).into_iter();
    hashes
        .map(|(key, hash)| {
            format!("{key} {}..{} {}", hash["window_start"], hash["window_end"], hash["count"])
        })
        .collect()
}

#[test]
fn a_late_record_that_joins_two_fired_sessions_replaces_both() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    (job.window, job.lateness) = ("use = 'session', gap = '10s'", "1m");
    let prefix = job.redis_sink(&redis.url, "{key}:{window_start}");
    job.input.send(0, &[Event::new("a", 0, 1), Event::new("a", 18_000, 1), Event::new("b", 30_000, 1)]);
    let mut running = job.start();
    job.catch_up(&mut running);
    assert_eq!(summary(&redis, &prefix), ["a:0 0..10000 1", "a:18000 18000..28000 1"]);

    // The withdrawal of the first session and the write of the joined one are for one key, in one batch.
    job.input.send(0, &[Event::new("a", 9_000, 1)]);
    _ = job.finish(running);
    assert_eq!(summary(&redis, &prefix), ["a:0 0..28000 3"]);
}

#[test]
fn a_session_that_grows_at_its_start_survives_the_withdrawal_of_its_old_self() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    (job.window, job.lateness) = ("use = 'session', gap = '10s'", "1m");
    let prefix = job.redis_sink(&redis.url, "{key}");
    job.input.send(0, &[Event::new("a", 5_000, 1), Event::new("b", 30_000, 1)]);
    job.run();
    job.input.send(0, &[Event::new("a", 1_000, 1)]);
    job.run();
    assert_eq!(summary(&redis, &prefix), ["a 1000..15000 2"]);
}

#[test]
fn neither_an_update_nor_a_withdrawal_of_an_older_window_touches_the_newest() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    (job.window, job.lateness) = ("use = 'session', gap = '10s'", "5m");
    let prefix = job.redis_sink(&redis.url, "{key}");
    job.input.send(0, &[Event::new("a", 0, 1), Event::new("a", 95_000, 1), Event::new("b", 200_000, 1)]);
    job.run();
    job.input.send(0, &[Event::new("a", 1_000, 1)]);
    job.run();
    assert!(job.rows("windows").iter().any(|row| row["_op"] == "delete"));
    assert_eq!(summary(&redis, &prefix), ["a 95000..105000 1"]);
}

#[test]
fn a_replay_of_old_windows_leaves_the_newest() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    let prefix = job.redis_sink(&redis.url, "{key}");
    job.input.send(0, &ticks(0..105));
    job.run();
    assert_eq!(summary(&redis, &prefix), ["a 90000..100000 10"]);

    job.input = job.input.cluster.topic(1);
    job.input
        .send(0, &[&ticks(0..25)[..], &[Event::new("b", 24_000, 1), Event::new("c", 40_000, 1)]].concat());
    _ = job.finish(job.start_on("replay"));
    assert_eq!(summary(&redis, &prefix), ["a 90000..100000 10", "b 20000..30000 1"]);
}

#[test]
fn count_windows_are_ordered_by_their_ordinals_as_numbers() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    job.window = "use = 'count', size = 3";
    let prefix = job.redis_sink(&redis.url, "{key}");
    job.input.send(0, &ticks(0..13));
    job.run();
    assert_eq!(summary(&redis, &prefix), ["a 9..12 3"]);
}

/// Each key's last three records, in a state that lasts for an hour.
fn last_three() -> Job {
    let mut job = Job::new(1);
    (job.window, job.more) = ("use = 'count', size = 3, slide = 1", "ttl = '1h'\n".into());
    job
}

/// Ten records of `a`, and one of `b` that takes the watermark past the hour.
fn before_the_gap() -> Vec<Event> {
    [ticks(0..10), vec![Event::new("b", 7_100_000, 1)]].concat()
}

fn sum(redis: &Hashes, key: &str) -> String {
    redis.get(key)["sum_value"].clone()
}

#[test]
fn count_windows_that_start_again_replace_the_hash_and_no_replay_takes_it_back() {
    let (redis, mut job) = (Hashes::shared(), last_three());
    let key = job.redis_sink(&redis.url, "{key}") + "a";
    // The last record is not the latest.
    let records = [before_the_gap(), ticks(7200..7205), vec![Event::new("a", 7_203_500, 1)]].concat();
    job.input.send(0, &records);
    job.run();
    assert_eq!(sum(&redis, &key), format!("{}.0", 7203 + 7204 + 1));
    assert_eq!(redis.get(&key)["window_end"], "6");

    for (state, replayed) in [("before the gap", 11), ("after it", 16)] {
        job.input = job.input.cluster.topic(1);
        job.input.send(0, &records[..replayed]);
        _ = job.finish(job.start_on(state));
        assert_eq!(sum(&redis, &key), format!("{}.0", 7203 + 7204 + 1), "{state}");
    }
}

#[test]
fn count_windows_replace_a_hash_of_the_first_release_and_that_of_a_state_that_is_gone() {
    let (redis, mut job) = (Hashes::shared(), last_three());
    let key = job.redis_sink(&redis.url, "{key}") + "a";
    redis.call::<()>(&[
        "HSET",
        &key,
        "key",
        "a",
        "window_start",
        "97",
        "window_end",
        "100",
        "sum_value",
        "0.0",
    ]);
    job.input.send(0, &ticks(0..10));
    job.run();
    assert_eq!(sum(&redis, &key), "24.0");

    job.input = job.input.cluster.topic(1);
    job.input.send(0, &ticks(10..14));
    _ = job.finish(job.start_on("empty"));
    assert_eq!(sum(&redis, &key), "36.0");
}

#[test]
fn a_global_window_is_replaced_when_its_key_starts_again_and_by_the_time_windows_that_follow_it() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    (job.window, job.more) = ("use = 'global'", "ttl = '1h'\n".into());
    let prefix = job.redis_sink(&redis.url, "{key}");
    job.input.send(0, &[before_the_gap(), ticks(7200..7202), vec![Event::new("b", 20_000_000, 1)]].concat());
    job.run();
    assert_eq!(redis.get(&format!("{prefix}a"))["count"], "2");

    (job.window, job.more) = ("use = 'tumbling', size = '10s'", job.more.replace("ttl = '1h'\n", ""));
    job.input = job.input.cluster.topic(1);
    job.input.send(0, &ticks(30_000..30_012));
    _ = job.finish(job.start_on("empty"));
    assert_eq!(summary(&redis, &prefix), ["a 30000000..30010000 10"]);
}

#[test]
fn a_missing_right_stops_a_start_and_is_waited_for_later_and_nothing_is_half_written() {
    let instance = Instance::up(&["redis"]);
    let (redis, mut job) = (Hashes { url: instance.redis_url() + "/1" }, Job::new(1));
    let (url, key) = (redis.url.replace("//", "//writer:hunter2@"), "features:a");
    job.sink(
        "redis",
        "windows",
        &format!("type = 'redis'\nurl = '{url}'\nkey = 'features:{{key}}'\nttl = '1h'"),
    );
    let allow = |rules: &[&str]| {
        let all = ["ACL", "SETUSER", "writer", "on", ">hunter2", "resetkeys", "+@all"];
        redis.call::<()>(&[&all, rules].concat());
    };
    job.input.send(0, &ticks(0..12));
    for (rules, text) in [
        (&["~*", "-pexpire"][..], "may not run PEXPIRE"),
        (&["~*", "-hlen", "-del"], "ACL SETUSER NAME +hlen +del"),
        (&["~*", "-eval"], "may not run EVAL"),
        (&["~*", "-select"], "'select'"),
        (&["~other:*"], "keys"),
    ] {
        allow(rules);
        let mut running = job.start();
        running.wait_until("a word about Redis", |running| running.stderr().contains("Redis at"));
        assert!(!running.stderr().contains("waiting for Redis"), "{}", running.stderr());
        running.wait().exited(1, &["sink `redis`", text]);
        assert_eq!(redis.call::<u32>(&["DBSIZE"]), 0, "{rules:?}");
    }

    // Neither a right to other keys than the rows' nor one to a command that is not used is needed.
    allow(&["~features:a", "-persist"]);
    let mut running = job.daemon();
    job.catch_up(&mut running);
    allow(&["~*", "-pexpire"]);
    job.input.send(0, &ticks(12..22));
    running.wait_for_log("may not run PEXPIRE");
    running.wait_for_status("the right", |status| status["sinks"].to_string().contains("PEXPIRE"));
    let shown = running.ask(["status"]).stdout;
    assert!(shown.contains("PEXPIRE") && !shown.contains("flowing"), "{shown}");
    assert_eq!(redis.get(key)["window_end"], "10000");

    allow(&["~*"]);
    job.catch_up(&mut running);
    assert!(redis.get(key)["window_end"] == "20000" && redis.call::<i64>(&["TTL", key]) > 0);
    running.end_with(Signal::TERM).succeeded();
}

#[test]
fn a_user_with_only_the_documented_commands_writes_to_the_database_in_the_url() {
    let instance = Instance::up(&["redis"]);
    let commands = ["+eval", "+hmget", "+hset", "+hlen", "+del", "+pexpire", "+persist", "+select"];
    Hashes { url: instance.redis_url() }
        .call::<()>(&[&["ACL", "SETUSER", "writer", "on", ">p@ss/word", "~*"], &commands[..]].concat());
    let (url, mut job) = (instance.redis_url() + "/3", Job::new(1));
    let prefix = job.redis_sink(&url.replace("//", "//writer:p%40ss%2Fword@"), "{key}");
    job.input.send(0, &ticks(0..12));
    job.run();
    assert_eq!(summary(&Hashes { url }, &prefix), ["a 0..10000 10"]);
}

#[test]
fn values_with_separators_empty_values_and_nulls_get_hashes_of_their_own() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    let settings = format!("type = 'redis'\nurl = '{}'\nkey = '{}:{{key}}:{{tag}}'", redis.url, job.name);
    job.sink("redis", "source", &settings);
    let sender = job.input.producer(&[]);
    for (key, tag) in [
        ("a:b", r#""c""#),
        ("a", r#""b:c""#),
        ("a", r#""b%3Ac""#),
        ("a", r#""""#),
        ("a", "null"),
        ("a", r#""\r\nQUIT""#),
    ] {
        sender.message(
            0,
            Some(format!(r#"{{"key":"{key}","tag":{tag},"ts":5,"value":1}}"#).as_bytes()),
            None,
        );
    }
    sender.flush();
    job.run();

    let hashes = redis.all(&format!("{}:", job.name));
    let tags: Vec<_> =
        hashes.iter().map(|(key, hash)| (key.as_str(), hash.get("tag").map(String::as_str))).collect();
    assert_eq!(
        tags,
        [
            ("a%3Ab:c", Some("c")),
            ("a:", Some("")),
            ("a:\r\nQUIT", Some("\r\nQUIT")),
            ("a:%null", None),
            ("a:b%253Ac", Some("b%3Ac")),
            ("a:b%3Ac", Some("b:c"))
        ]
    );
}

#[test]
fn a_write_leaves_no_stale_field_and_no_stale_expiry() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    let prefix = job.redis_sink(&redis.url, "{key}");
    for key in ["a", "b"] {
        redis.call::<()>(&["HSET", &format!("{prefix}{key}"), "count", "99"]);
        redis.call::<()>(&["EXPIRE", &format!("{prefix}{key}"), "3600"]);
    }
    redis.call::<()>(&["HSET", &format!("{prefix}a"), "retired", "1"]);
    job.input.send(0, &[Event::new("a", 0, 1), Event::new("b", 0, 1)]);
    job.input.close_windows();
    job.run();
    for key in ["a", "b"].map(|key| format!("{prefix}{key}")) {
        let hash = redis.get(&key);
        assert_eq!((hash["count"].as_str(), hash.get("retired")), ("1", None));
        assert_eq!(redis.call::<i64>(&["TTL", &key]), -1);
    }
}

#[test]
fn a_key_of_another_type_stops_the_run_and_is_named() {
    let (redis, mut job) = (Hashes::shared(), Job::new(1));
    let key = job.redis_sink(&redis.url, "{key}") + "a";
    redis.call::<()>(&["SET", &key, "text"]);
    job.input.send(0, &ticks(0..12));
    job.start().wait().exited(1, &["WRONGTYPE", &key]);

    redis.call::<()>(&["DEL", &key]);
    job.run();
    assert_eq!(redis.get(&key)["count"], "10");
}

#[test]
fn a_key_that_names_no_column_is_refused_with_its_line() {
    let mut job = Job::new(1);
    job.redis_sink(&Hashes::shared().url, "{window_strat}");
    job.start().wait().exited(2, &["pipeline.toml:", "did you mean `window_start`?"]);
}

#[test]
fn a_server_that_is_down_full_read_only_or_loading_is_waited_for() {
    let (instance, primary) = (Instance::up(&["redis"]), Instance::up(&["redis"]));
    let (redis, mut job) = (Hashes { url: instance.redis_url() }, Job::new(1));
    let key = job.redis_sink(&redis.url, "{key}") + "a";
    instance.run(&["stop"]);
    let mut running = job.daemon();
    running.wait_for_log("waiting for Redis");
    instance.run(&["up", "redis"]);
    job.catch_up(&mut running);

    let mut window = 0;
    let mut write_through = |trouble: Option<&str>, mend: &dyn Fn()| {
        job.input.send(0, &ticks(window * 10 + 2..window * 10 + 12));
        window += 1;
        if let Some(trouble) = trouble {
            running.wait_for_status(trouble, |status| status["sinks"].to_string().contains(trouble));
        }
        mend();
        job.catch_up(&mut running);
        assert_eq!(redis.get(&key)["window_end"], (window * 10_000).to_string());
    };
    redis.call::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    write_through(Some("OOM"), &|| redis.call(&["CONFIG", "SET", "maxmemory", "0"]));

    redis.call::<()>(&["SCRIPT", "FLUSH"]);
    write_through(None, &|| ());

    redis.call::<()>(&["REPLICAOF", "127.0.0.1", primary.redis_url().rsplit(':').next().unwrap()]);
    write_through(Some("read only replica"), &|| redis.call(&["REPLICAOF", "NO", "ONE"]));

    // Redis's own settings for testing make the next start load slowly, and answer meanwhile.
    (0..1000).for_each(|n| redis.call(&["SET", &format!("ballast{n}"), &"x".repeat(1024)]));
    for (name, value) in [
        ("key-load-delay", "150000"),
        ("loading-process-events-interval-bytes", "1024"),
        ("rdbcompression", "no"),
        ("appendonly", "no"),
    ] {
        redis.call::<()>(&["CONFIG", "SET", name, value]);
    }
    redis.call::<()>(&["CONFIG", "REWRITE"]);
    redis.call::<()>(&["SAVE"]);
    instance.run(&["stop"]);
    std::thread::scope(|scope| {
        scope.spawn(|| instance.run(&["up", "redis"]));
        write_through(Some("loading the dataset"), &|| redis.call(&["CONFIG", "SET", "key-load-delay", "0"]));
    });
    running.end_with(Signal::TERM).succeeded();
}
