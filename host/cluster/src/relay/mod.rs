//! Rows and time on their way from one stage to the next, through a repartition topic.
//!
//! A [`sender`] splits its rows by key, and after them tells every partition how far it has come. A [`receiver`]'s
//! watermark is the least over the [`senders`], so one that is slow or has no owner makes nothing late. Each
//! message also says what is needed to mark windows as partial after [`gaps`].

mod columns;
pub(crate) mod fuzzing;
mod gaps;
mod message;
mod receiver;
mod sender;
mod senders;
mod trimmer;

pub(crate) use receiver::RelaySource;
pub(crate) use sender::{RelaySink, Relayed};
pub(crate) use senders::{Feeder, Sender};
