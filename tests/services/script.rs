//! `scripts/services` itself.

use std::process::Command;

use crate::rig::Instance;

#[test]
fn the_script_prints_only_addresses_and_starts_nothing_twice() {
    let instance = Instance::up(&["redis"]);
    assert_eq!(instance.exports, format!("export REDIS_URL={}\n", instance.redis_url()));
    let pid = instance.folder.read("redis/pid");
    assert_eq!(instance.run(&["up", "redis"]), instance.exports);
    assert_eq!(instance.folder.read("redis/pid"), pid);

    assert_eq!(instance.run(&["down"]), "");
    assert!(std::fs::read(format!("/proc/{}/cmdline", pid.trim())).unwrap_or_default().is_empty());
}

#[test]
fn the_script_spares_a_process_that_got_a_recorded_id() {
    let instance = Instance::up(&["redis"]);
    instance.run(&["stop"]);
    let mut bystander = Command::new("sleep").arg("600").spawn().unwrap();
    instance.folder.write("redis/pid", bystander.id().to_string());
    instance.run(&["down"]);
    let was_spared = bystander.try_wait().unwrap().is_none();
    bystander.kill().unwrap();
    bystander.wait().unwrap();
    assert!(was_spared);
}
