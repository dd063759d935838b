//! TLS, SASL and passwords.

use mullion_harness::{Ended, Mullion};

use crate::rig::events::{assert_each_once, ticks, tumbling};
use crate::rig::{Cluster, Hashes, Instance, Job};

const WRONG_PASSWORD: &str = "not-the-password";

/// Runs with all the logging there is.
fn talkative(job: &Job) -> Mullion {
    job.command("state").args(["--checkpoint-every", "100ms"]).env("MULLION_LOG", "trace")
}

#[track_caller]
fn assert_keeps(secret: &str, ended: &Ended) {
    assert!(
        !ended.stderr.contains(secret) && !ended.stdout.contains(secret),
        "a secret is in:\n{}",
        ended.stderr
    );
}

#[test]
fn kafka_works_over_tls_and_sasl_names_what_it_refuses_and_logs_no_secret() {
    let instance = Instance::up(&["kafka", "--secure"]);
    let password = instance.password();
    let cluster = |mechanism: &str, password: &str| {
        let certificate = instance.certificate().display().to_string();
        let properties = [
            ("security.protocol", "SASL_SSL"),
            ("sasl.mechanism", mechanism),
            ("sasl.username", "mullion"),
            ("sasl.password", password),
            ("ssl.ca.location", &certificate),
        ];
        Cluster {
            properties: properties.map(|(name, value)| (name, value.into())).into(),
            ..instance.cluster()
        }
    };
    let mut job = Job::reading(cluster("PLAIN", &password).topic(2));
    let mut output = cluster("SCRAM-SHA-256", &password).topic(2);
    job.input.spread(&ticks(0..30));
    job.input.close_windows();

    output.cluster.properties.push(("debug", "security,conf".into()));
    job.sink("out", "windows", &output.settings());
    let ended = job.finish(talkative(&job).spawn());
    assert_keeps(&password, ended.exited(0, &["SCRAM-SHA-256"]));
    assert_each_once(&output.rows(), &tumbling(&ticks(0..30)));

    job.more = job.more.replace(&password, WRONG_PASSWORD);
    assert_keeps(
        WRONG_PASSWORD,
        talkative(&job).run().exited(1, &[&output.name, "the credentials were refused"]),
    );

    job.more.clear();
    job.input.cluster = cluster("PLAIN", WRONG_PASSWORD);
    assert_keeps(
        WRONG_PASSWORD,
        talkative(&job).run().exited(1, &[&job.input.name, "the credentials were refused"]),
    );

    job.input.cluster = cluster("PLAIN", &password);
    job.input.cluster.properties.pop();
    assert_keeps(&password, talkative(&job).run().exited(1, &["TLS certificate was not accepted"]));

    job.input.cluster.properties.push(("ssl.ca", password.clone()));
    assert_keeps(&password, talkative(&job).run().exited(2, &["ssl.ca"]));
}

#[test]
fn redis_works_over_tls_with_a_password_names_what_it_refuses_and_logs_no_secret() {
    let instance = Instance::up(&["redis", "--secure"]);
    let (url, password) = (instance.redis_url(), instance.password());
    let mut job = Job::new(1);
    let key = job.redis_sink("${REDIS_URL}", "{key}") + "a";
    job.input.send(0, &ticks(0..12));
    let untrusting = |url: &str| talkative(&job).env("REDIS_URL", url);
    let trusting = |url: &str| untrusting(url).env("SSL_CERT_FILE", instance.certificate());

    assert_keeps(&password, untrusting(&url).run().exited(1, &["TLS certificate was not accepted"]));
    let wrong = trusting(&url.replace(&password, WRONG_PASSWORD)).run();
    assert_keeps(WRONG_PASSWORD, wrong.exited(1, &["the credentials were refused"]));
    trusting(&url.replace(&format!(":{password}@"), "")).run().exited(1, &["the credentials were refused"]);
    assert_keeps(&password, trusting(&format!("{url}/first")).run().exited(2, &["`url` is not valid"]));

    let mut running = trusting(&url).spawn();
    job.catch_up(&mut running);
    instance.run(&["kill"]);
    job.input.send(0, &ticks(12..22));
    running.wait_for_log("waiting for Redis");
    instance.run(&["up", "redis"]);
    assert_keeps(&password, &job.finish(running));
    assert_eq!(Hashes { url: url + "/#insecure" }.get(&key)["window_end"], "20000");
}
