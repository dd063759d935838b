//! A real schema registry: Apicurio's, through its Confluent API.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use mullion_harness::{Signal, in_repository};

use crate::reasons;
use crate::stand_in::{Site, message};

const VERSION: &str = "2.3.1.Final";

struct Apicurio(Child);

impl Apicurio {
    /// Returns its address too.
    fn start() -> (Self, String) {
        let artifact = format!("io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all");
        let jars = Command::new(in_repository("scripts/jars")).arg(artifact).output().unwrap();
        assert!(jars.status.success(), "{}", String::from_utf8_lossy(&jars.stderr));
        let mut java = Command::new("java");
        java.current_dir(String::from_utf8(jars.stdout).unwrap().trim_end()).stdout(Stdio::piped());
        java.args([
            "-Xmx256m",
            "-XX:TieredStopAtLevel=1",
            "-Dquarkus.http.host=127.0.0.1",
            "-Dquarkus.http.port=0",
        ]);
        let mut registry = Self(
            java.args(["-jar", &format!("apicurio-registry-app-{VERSION}-runner.jar")]).spawn().unwrap(),
        );

        let mut log = BufReader::new(registry.0.stdout.take().unwrap()).lines().map_while(Result::ok);
        let url =
            log.find_map(|line| Some(format!("{}/apis/ccompat/v6", line.split_once("Listening on: ")?.1)));
        // Its storage comes up after its port.
        log.find(|line| line.contains("Using In Memory")).expect("the registry starts");
        std::thread::spawn(|| log.count());
        (registry, url.unwrap())
    }
}

impl Drop for Apicurio {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn a_schema_is_registered_and_fetched_and_an_unknown_one_is_a_dead_letter() {
    let ((_registry, url), site) = (Apicurio::start(), Site::new(&[], &[]));
    site.produce(&[message(99, &[0.0])]);
    let generate = site.scratch.mullion(["generate", "health", "--count", "100", "--registry", &url]);
    generate.args(["--brokers", &site.brokers, "--topic", &site.topic]).run().succeeded();
    site.produce(&[message(1, &[-12.5])]);

    let mut run = site.run_with(&format!("{url:?}")).spawn();
    run.wait_until("fastavro's sample", |_| site.values().contains(&-12.5));
    run.end_with(Signal::TERM).succeeded();
    assert_eq!(site.values().len(), 101);
    assert!(reasons(&site.scratch)[0].contains("names schema 99, but the registry has none"));
    assert!(site.requests().is_empty());
}
