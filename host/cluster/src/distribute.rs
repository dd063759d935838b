//! Moves a single machine's state into a cluster's changelogs, each task's share as its first checkpoint.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mullion_connectors::kafka::access::TransactionTimeout;
use mullion_engine::{ClusterDeployment, Options, Share};
use mullion_model::pipeline::Pipeline;
use mullion_model::sink::Lineage;
use mullion_sandbox::Sandbox;
use mullion_state::{Header, Store};

use crate::control::{Control, bootstrap};
use crate::member::{DISTRIBUTED, Member};
use crate::restore::Takeover;
use crate::task::takeover;
use crate::topology::TaskId;

/// The most that brokers allow by default. A task's whole state goes in one transaction.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Writes the last checkpoint in `options.state`, which must not be in use, to the changelogs of a cluster that has
/// never run. It can be repeated after a failure. Returns the number of tasks.
pub fn distribute(pipeline: &Pipeline, sandbox: Sandbox, options: Options) -> Result<usize> {
    let folder = options.state.clone().context("there is no state folder")?;
    ensure!(
        folder.join("format").exists(),
        "{} is not the state folder of a single machine",
        folder.display()
    );
    let whole = Store::open(&folder, options.store_cache_bytes())?.snapshot();
    let header = whole.header()?.with_context(|| format!("{} holds no checkpoint yet", folder.display()))?;
    ensure!(
        header.delivered,
        "the last run did not stop cleanly, so some rows may not have reached their sinks\n  help: run it once more \
         without `[cluster]`, and stop it with SIGTERM or Ctrl-C"
    );
    let member = Member::in_any_folder(pipeline, sandbox, options)?;
    let topology = &member.topology;
    Share::check(&whole, pipeline)?;
    member.make_topics()?;

    let counts = member.task_counts().into_iter().enumerate();
    let tasks = Vec::from_iter(
        counts.flat_map(|(stage, count)| (0..count).map(move |partition| TaskId { stage, partition })),
    );
    for (&task, number) in tasks.iter().zip(1..) {
        // Each task gets a lineage of its own, the same on a second attempt. The checkpoint's number stays, since
        // pages are named after it.
        let own = Header { lineage: Lineage(header.lineage.0.wrapping_add(number)), ..header };
        let transaction_timeout = &TransactionTimeout::new(TRANSACTION_TIMEOUT);
        let takeover = Takeover { transaction_timeout, ..takeover(&member, task, &member.link)? };
        let store = takeover.restore()?.store;
        match store.snapshot().header()? {
            Some(found) => ensure!(
                found == own,
                "task `{}` has state already\n  help: state can move only into a cluster that has never run; give the \
                 pipeline another name, or delete its internal topics",
                topology.name_of(task)
            ),
            None => {
                let stage = &topology.stages[task.stage];
                let position =
                    stage.hop.is_none().then(|| format!("{}/{}", topology.source.topic, task.partition));
                Share { pipeline: &stage.pipeline, groups: topology.groups_of(task), position }
                    .copy(&whole, &store, own)?;
            }
        }
    }
    bootstrap(&Control::of(member.clone(), pipeline)?, &ClusterDeployment::stored_in(&whole)?)?;
    std::fs::write(folder.join(DISTRIBUTED), "")?;
    Ok(tasks.len())
}
