//! `mullion check`.

use crate::{edit, file_sink, sums};

#[test]
fn it_prints_each_step_s_columns_and_writes_nothing() {
    let scratch = sums(&file_sink("sums", "out.jsonl"));
    edit(&scratch, ", field = \"value\"", "");
    let expected = "\
source
  key    string
  ts     timestamp
  value  float

sums (from source, by tumbling, stats)
  key           string, key
  window_start  timestamp
  window_end    timestamp
  count         int

pipeline \"test\" is valid
";
    assert_eq!(scratch.mullion(["check", "p.toml"]).run().succeeded().stdout, expected);
    assert!(!scratch.path("out.jsonl").exists());
}

#[test]
fn it_refuses_two_columns_of_one_name() {
    let scratch = sums("");
    edit(
        &scratch,
        "{ use = \"stats\", field = \"value\" }",
        "[{ use = \"stats\" }, { use = \"stats\", name = \"again\" }]",
    );
    scratch.mullion(["check", "p.toml"]).run().exited(2, &["count", "prefix", "p.toml:18:"]);
}

#[test]
fn it_refuses_replaceable_rows_into_a_window() {
    let next = "[steps.next]\ninput = \"sums\"\nwindow = { use = \"tumbling\", size = \"1m\" }\naggregate = { use = \"stats\" }";
    sums(next).mullion(["check", "p.toml"]).run().succeeded();
    sums(&format!("allowed_lateness = \"1s\"\n{next}"))
        .mullion(["check", "p.toml"])
        .run()
        .exited(2, &["sums", "next"]);
}

#[test]
fn it_refuses_windows_that_would_make_every_record_a_dead_letter() {
    let check = |window: &str, more: &str| {
        let scratch = sums(more);
        edit(&scratch, "use = \"tumbling\", size = \"10s\"", window);
        scratch.mullion(["check", "p.toml"]).run()
    };
    let month = "use = 'sliding', size = '30d', slide = '1m'";
    check(month, "").exited(2, &["43200 windows", "`limits.windows` allows 10000", "p.toml:17:"]);
    check(month, "limits = { windows = 43200 }").succeeded();
    check("use = 'count', size = 11, slide = 1", "limits = { windows = 10 }").exited(2, &["11 windows"]);
    check("use = 'sliding', size = '30d', slide = '1ms'", "limits = { memory = '16MiB', call = '2m' }")
        .exited(2, &["has memory for", "limits.windows"]);
}

#[cfg(all(feature = "kafka", feature = "redis"))]
mod services {
    use std::io::ErrorKind;
    use std::net::TcpListener;

    use mullion_harness::{Scratch, in_repository};

    use crate::{edit, sums};

    fn redis_sink(name: &str, input: &str, url: &str, key: &str) -> String {
        format!("[sinks.{name}]\ninput = '{input}'\ntype = 'redis'\nurl = 'redis://{url}'\nkey = '{key}'\n")
    }

    fn warnings(scratch: &Scratch) -> String {
        scratch.mullion(["check", "p.toml"]).run().succeeded().stderr.clone()
    }

    #[test]
    fn it_warns_of_two_sinks_that_write_the_same_hashes() {
        let days = "[steps.days]\nkey = ['value']\nwindow = { use = 'tumbling', size = '1d' }\n\
                    aggregate = { use = 'stats' }\n";
        let beside = |url: &str, key: &str| {
            let first = redis_sink("a", "sums", "127.0.0.1:1", "f:{key}");
            warnings(&sums(&[days, &first, &redis_sink("b", "days", url, key)].concat()))
        };
        for url in ["127.0.0.1:1", "other:hunter2@localhost:1/0"] {
            let said = beside(url, "f:{value}");
            assert!(said.contains("the sinks `a` and `b` both write") && !said.contains("hunter2"), "{said}");
        }
        for (url, key) in
            [("127.0.0.1:2", "f:{value}"), ("127.0.0.1:1/1", "f:{value}"), ("127.0.0.1:1", "g:{value}")]
        {
            assert_eq!(beside(url, key), "", "{url} {key}");
        }
    }

    #[test]
    fn it_warns_of_a_hash_that_would_hold_the_window_that_has_only_just_opened() {
        let with = |window: &str, emit: &str, input: &str, key: &str| {
            let kept =
                "[steps.kept]\ninput = 'sums'\ntransform = { use = 'filter', field = 'count', min = 1 }\n";
            let scratch =
                sums(&format!("emit = '{emit}'\n{kept}{}", redis_sink("a", input, "127.0.0.1:1", key)));
            edit(&scratch, "use = \"tumbling\", size = \"10s\"", window);
            warnings(&scratch)
        };
        let sliding = "use = 'sliding', size = '1h', slide = '10m'";
        for said in [
            with(sliding, "updates", "sums", "f:{key}"),
            with(sliding, "complete", "kept", "f:{key}"),
            with("use = 'count', size = 3, slide = 1", "updates", "sums", "f:{key}"),
        ] {
            let parts = ["sink `a`", "only just opened", "emit = \"on-close\"", "{window_end}"];
            assert!(parts.iter().all(|part| said.contains(part)), "{said}");
        }
        assert_eq!(with(sliding, "on-close", "sums", "f:{key}"), "");
        assert_eq!(with(sliding, "updates", "sums", "f:{key}:{window_end}"), "");
        assert_eq!(with("use = 'tumbling', size = '1h'", "updates", "sums", "f:{key}"), "");
    }

    #[test]
    fn it_warns_of_a_hash_that_different_keys_share() {
        let said = warnings(&sums(&redis_sink("a", "sums", "127.0.0.1:1", "f:{window_end}")));
        assert!(said.contains("rows that differ in `key` to one hash"), "{said}");
    }

    #[test]
    fn it_connects_to_nothing() {
        let (scratch, listener) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = listener.local_addr().unwrap();
        let check = scratch.mullion(["check"]).args([in_repository("examples/shop/kafka.toml")]);
        let ended = check
            .env("KAFKA_BROKERS", address.to_string())
            .env("REDIS_URL", format!("redis://{address}"))
            .run();
        assert!(ended.succeeded().stdout.contains("avg_viewed_price_1h"));
        listener.set_nonblocking(true).unwrap();
        assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
        assert!(!scratch.path(".mullion").exists());
    }

    #[test]
    fn it_underlines_the_setting_that_is_wrong() {
        let check = |scratch: mullion_harness::Scratch, line: &str| {
            let ended = scratch.mullion(["check", "p.toml"]).run();
            assert!(
                !ended.exited(2, &[&format!(" | {line}")]).stderr.contains("hunter2"),
                "{}",
                ended.stderr
            );
        };
        let sink = |settings: &str| sums(&format!("[sinks.a]\ninput = 'sums'\n{settings}"));
        let (file, kafka) =
            ("type = \"file\"\npath = \"in.jsonl\"", "type = 'kafka'\nbrokers = '127.0.0.1:1'\ntopic = 't'");
        for (settings, line) in [
            (kafka.replace("'t'", "'a b'"), "topic = 'a b'"),
            (kafka.replace("127", "user:hunter2@127"), "brokers = "),
            (
                format!("{kafka}\nproperties.linger.ms = 5\nproperties.sasl.pasword = 'hunter2'"),
                "properties.sasl.pasword",
            ),
            (format!("{kafka}\nproperties = {{ 'isolation.level' = 'read_uncommitted' }}"), "properties = "),
        ] {
            let source = sums("");
            edit(&source, file, &settings);
            check(source, line);
            check(sink(&settings), line);
        }
        let elsewhere = sink(&format!("{}\n[cluster]\npartitions = 2", kafka.replace(":1", ":2")));
        edit(&elsewhere, file, kafka);
        check(elsewhere, "brokers = '127.0.0.1:2'");

        #[cfg(feature = "iceberg")]
        for (settings, line) in [
            ("catalog = 'postgres://user:hunter2@[bad'", "catalog = "),
            ("catalog = 'http://[bad'", "catalog = "),
            ("catalog = 'http://127.0.0.1:1'\nproperties = { 'header.a b' = 'hunter2' }", "properties = "),
            ("table_properties = { format-version = '9' }", "table_properties = "),
            ("columns = []", "columns = []"),
        ] {
            check(sink(&format!("type = 'iceberg'\ntable = 'a.b'\nwarehouse = 'tables'\n{settings}")), line);
        }
    }

    #[test]
    fn its_errors_show_no_secret() {
        let sinks = [
            "type = \"redis\"\nurl = \"redis://:hunter2@127.0.0.1:no-port\"\nkey = \"{key}\"",
            "type = \"redis\"\nurl = \"${URL}\"\nkey = \"{key}\"",
            "type = \"redis\"\nurl = \"redis://:hunter2@127.0.0.1\"\nkey = \"{kye}\"",
            "type = \"kafka\"\nbrokers = \"127.0.0.1:1\"\ntopic = \"t\"\nproperties = { \"sasl.pasword\" = \"hunter2\" }",
        ];
        for sink in sinks {
            let scratch = sums(&format!("[sinks.a]\ninput = \"sums\"\n{sink}"));
            let ended = scratch.mullion(["check", "p.toml"]).env("URL", "ftp://:hunter2@127.0.0.1").run();
            assert!(!ended.exited(2, &["p.toml:"]).stderr.contains("hunter2"), "{}", ended.stderr);
        }
    }
}
