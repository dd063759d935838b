//! `[cluster]`.

use std::time::Duration;

use super::node::{Node, Table, Value};
use super::{Result, known};
use crate::key::KeyGroup;
use crate::pipeline::ClusterSpec;

const DEFAULT_SESSION_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) fn parse(table: &Table<'_>) -> Result<ClusterSpec> {
    table.allow(known::CLUSTER)?;
    let count = |node: &Node<'_>, most: i64| match node.value {
        Value::Integer(count) if (1..=most).contains(&count) => Ok(count),
        _ => Err(node.must_be(&format!("a count from 1 to {most}"), "3")),
    };
    Ok(ClusterSpec {
        partitions: count(table.require("partitions", "partitions = 12")?, KeyGroup::COUNT as i64)? as usize,
        replication: table.optional("replication", |node| Ok(count(node, i16::MAX.into())? as i32))?,
        session_timeout: table
            .optional("session_timeout", Node::positive_duration)?
            .unwrap_or(DEFAULT_SESSION_TIMEOUT),
    })
}
