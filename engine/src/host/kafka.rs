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
    /// Below [`Kafka::count_partitions`].
    pub partition: u32,
}

/// A Kafka client.
pub trait Kafka: Send + Sync {
    /// How many partitions the topic has, which is at least one. Like `produce`, it may hang.
    fn count_partitions<'a>(
        &'a self,
        _brokers: &'a [Address],
        _topic: &'a str,
    ) -> BoxFuture<'a, io::Result<u32>> {
        Box::pin(async { Ok(1) })
    }

    /// Appends each of `messages` to its partition, in order, and waits until all replicas have
    /// them. After an error, some of the first of each partition may be there all the same. It may
    /// hang for ever, so callers set a deadline.
    fn produce<'a>(
        &'a self,
        brokers: &'a [Address],
        topic: &'a str,
        messages: &'a [KafkaMessage],
    ) -> BoxFuture<'a, io::Result<()>>;
}
