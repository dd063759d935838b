//! Rows and time on their way from one stage to the next, through a repartition topic.
//!
//! A [`sender`] splits its rows by key, and after them tells every partition how far it has come. A [`receiver`]'s
//! watermark is the least over the [`senders`], so one that is slow or has no owner makes nothing late.

mod columns;
pub(crate) mod fuzzing;
mod message;
mod receiver;
mod sender;
mod senders;

pub(crate) use receiver::RelaySource;
pub(crate) use sender::RelaySink;
pub(crate) use senders::{Feeder, Sender};
