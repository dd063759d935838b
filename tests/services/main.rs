//! The daemon on a real Kafka broker and a real Redis. They need `eval "$(scripts/services up)"`.
#![allow(clippy::unwrap_used, reason = "all of this is test code")]

mod crashes;
mod fetches;
mod gaps;
mod kafka_end;
mod kafka_sink;
mod kafka_source;
mod kafka_topics;
mod outages;
mod redis_sink;
mod restrictions;
mod rig;
mod script;
mod security;
mod several_sources;
mod shop;
mod sink_changes;
mod state_folder;
mod time;
mod trials;
