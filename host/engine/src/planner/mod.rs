//! Every change takes one path. A swap, a rollback, an edited file and a cluster's decision each give a
//! [`DesiredPipeline`]. The [`Planner`] compares that with what runs, and gives a [`Proposal`] or says why there is
//! none. It changes nothing: [`Handle`](crate::Handle) carries a proposal out.

mod connections;
mod desired;
mod file;
mod history;
pub(crate) mod lookup;
mod obstacle;
mod proposal;
mod requests;
mod settings;
mod state;
mod summary;

pub(crate) use connections::{Connections, Reading, SourceChange};
pub(crate) use desired::{Candidate, Candidates, Cause, DesiredPipeline, Edit};
pub(crate) use file::{FromFile, Occasion};
pub(crate) use obstacle::Obstacle;
pub(crate) use proposal::{Planner, Proposal};
pub(crate) use requests::{Decision, check_revision, load_replacement};
pub(crate) use summary::summarize;
