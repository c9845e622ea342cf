//! Producing to Kafka. A client library brings its own sockets and timers, so the seam is above it.

use std::io;

use super::{Address, BoxFuture, Timestamp};

/// One record for a topic.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KafkaMessage {
    /// What compaction goes by.
    pub key: Vec<u8>,
    /// The payload.
    pub value: Vec<u8>,
    /// The record's timestamp.
    pub time: Timestamp,
}

/// A Kafka client.
pub trait Kafka: Send + Sync {
    /// Appends `messages` to the topic's first partition, in order, and waits until all of its
    /// replicas have them. After an error, some of the first may be there all the same. It may
    /// hang for ever, so callers set a deadline.
    fn produce<'a>(
        &'a self,
        brokers: &'a [Address],
        topic: &'a str,
        messages: &'a [KafkaMessage],
    ) -> BoxFuture<'a, io::Result<()>>;
}
