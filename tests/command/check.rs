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

#[cfg(all(feature = "kafka", feature = "redis"))]
mod services {
    use std::io::ErrorKind;
    use std::net::TcpListener;

    use mullion_harness::{Scratch, in_repository};

    use crate::sums;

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
