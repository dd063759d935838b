//! A member's life: it connects, is admitted, runs its tasks, and keeps them at the latest revision.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, ensure};
use mullion_engine::ClusterDeployment;
use mullion_model::service::Abandoned;

use super::members::REPORT_EVERY;
use super::state::Control;
use super::{admission, listener, status};
use crate::membership;
use crate::task::Admission;
use crate::tasks::guest_thread;

impl Control {
    /// Joins the cluster, and does its share until it is stopped. The others show `admin` as its address. A
    /// [`Diagnostic`](mullion_model::Diagnostic) in the error means that the pipeline is at fault.
    pub fn run(&self, admin: Option<String>) -> Result<()> {
        if let Some(admin) = admin {
            drop(self.0.admin.set(admin));
        }
        let current =
            match listener::connect(&self.0).and_then(|mut retry| admission::admit(&self.0, &mut retry)) {
                Err(error) if error.is::<Abandoned>() => return Ok(()),
                other => other?,
            };
        self.0.is_admitted.store(true, Ordering::Relaxed);
        let (follower, reader) = (self.clone(), self.clone());
        let follower = guest_thread("control").spawn(move || follower.follow_revisions())?;
        let admission = Admission {
            first_source_partitions: current.revision.first_source_partitions,
            deployment: Arc::new(move || reader.deployment_to_follow()),
        };
        let outcome = membership::run(&self.0.member, &admission);
        self.stop();
        let followed = follower.join().unwrap_or(Ok(()));
        status::report(&self.0, true);
        self.0.messages.flush();
        followed?;
        outcome
    }

    /// Reports, and has the tasks follow the latest revision.
    fn follow_revisions(&self) -> Result<()> {
        loop {
            let deployment = self.deployment_to_follow().inspect_err(|_| self.stop())?;
            self.0.member.tasks.running().iter().for_each(|(_, task)| task.follow_soon(&deployment));
            status::report(&self.0, false);
            if self.0.member.link.pause(REPORT_EVERY).is_err() {
                return Ok(());
            }
        }
    }

    /// Fails on a member that was cut off while the cluster adopted another pipeline, or whose release is too old.
    fn deployment_to_follow(&self) -> Result<ClusterDeployment> {
        self.0.control_topic.check_readable()?;
        let current = self.0.control_topic.last_readable().context("the cluster has no pipeline revision")?;
        admission::refuse_differences(&self.0.definition.differing_settings(&current.revision.definition))?;
        Ok(current.deployment)
    }
}

/// Makes the operators of a single machine those of a cluster that has never run.
pub(crate) fn bootstrap(control: &Control, deployment: &ClusterDeployment) -> Result<()> {
    let mut retry = listener::connect(&control.0)?;
    let current = admission::catch_up(&control.0, &mut retry)?;
    let has_won = admission::propose(&control.0, current.as_ref(), deployment, &[], &mut retry);
    control.stop();
    ensure!(has_won?, "a member has started meanwhile");
    Ok(())
}
