//! `mullion build --watch --swap`.

use crate::project::{Project, VARIABLES};

#[test]
fn every_save_that_compiles_is_swapped_in() {
    let project = Project::new("watched", "transform", "rust");
    project.build();
    let pipeline = project.folder.join("pipeline.toml");
    let mut daemon = project.scratch.mullion(["run", "--input", "-"]).args([pipeline]).daemon();
    let build = daemon.command(["build", "--watch", "--swap", "orders"]).args([&project.folder]);
    let build =
        VARIABLES.iter().fold(build, |build, (name, value)| build.env(&name.to_string_lossy(), value));
    let mut watch = build.env("MULLION_TOKEN", daemon.token().unwrap()).spawn();

    // Waits for the next build to end, and gives the total of an order that comes after it.
    let mut rounds = 0;
    let mut total = || {
        rounds += 1;
        watch.wait_until("a build", |it| it.stderr().matches("waiting for changes").count() == rounds);
        daemon.feed("{\"time\": 0, \"user\": \"u\", \"price\": 20, \"quantity\": 2}\n");
        daemon.wait_until("a row", |it| it.stdout().matches('\n').count() == rounds);
        mullion_harness::json_lines(&daemon.stdout())[rounds - 1]["total"].as_f64().unwrap()
    };
    assert_eq!(total(), 40.0);
    project.edit("Priced { total }", "Priced { total: total * tax }");
    assert_eq!(total(), 40.0);
    project.edit("* tax", "* 1.5");
    assert_eq!(total(), 60.0);
    assert!(watch.stderr().contains("cannot find value `tax`"), "{}", watch.stderr());
    assert_eq!(watch.stdout().matches("now runs watched").count(), 2, "{}", watch.stdout());
}
