//! Apache Kafka, through librdkafka.
//!
//! The `source` has a reader for each `topic`. That reads each `partition` through a `fetcher`, learns of the topic
//! from a `survey`, checks that it can `resume`, fixes where it is to `end`, and mirrors its positions to a consumer
//! `group`. Avro waits for its `schemas`, which come from a `registry`. The `sink` keeps its rows in a `token` until a
//! checkpoint holds them, and a `writer` then delivers them exactly once, in a `transaction`. Its `producer`, which a
//! cluster's tasks use too, cuts dead `letters` to fit, and has an `inspector` ask the brokers what they allow.

pub mod access;
mod admin;
mod client;
mod end;
mod feed;
mod fetcher;
pub(crate) mod fuzzing;
mod group;
mod inspector;
mod letters;
mod messages;
mod native;
mod partition;
mod position;
mod producer;
mod properties;
mod queue;
mod registry;
mod resume;
mod schemas;
mod sink;
mod source;
mod survey;
mod token;
mod topic;
mod transaction;
mod writer;

pub use feed::Feed;
pub use registry::Registry;
pub(crate) use sink::KafkaSink;
pub(crate) use source::KafkaSource;
