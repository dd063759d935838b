//! What an engine needs to run as one task of a cluster.

mod deployment;
mod share;

pub use deployment::{Changed, ClusterDeployment};
pub use share::Share;
