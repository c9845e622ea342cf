//! A Kafka topic, and which of its partitions get each event.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::event::{Audience, Event};
use crate::host::Host;
use crate::kafka::{Backlog, KafkaCluster, KafkaError, KafkaMessage, Producer};

/// Transient errors are retried silently for this long, which covers a topic's creation or a change of its
/// leader.
const RETRY_TIME: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Topic {
    name: String,
    producer: Producer,
    /// If false, all events go to the first partition, which also keeps the order between different keys.
    is_partitioned_by_key: bool,
}

impl Topic {
    pub fn new(host: &Host, cluster: Arc<KafkaCluster>, name: String, by_key: bool) -> Topic {
        Topic { producer: Producer::new(host, cluster, &name), name, is_partitioned_by_key: by_key }
    }

    /// Delivers `events`. After an error, `unsent` says what the next try still has to do.
    pub async fn deliver(
        &mut self,
        host: &Host,
        events: &[Event],
        unsent: &mut Backlog,
    ) -> Result<(), String> {
        let started = host.now();
        while let Err(error) = self.produce(events, unsent).await {
            if !error.may_pass() || host.now().since(started) >= RETRY_TIME {
                return Err(format!("cannot produce to {}: {error}", self.name));
            }
            host.sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn produce(&mut self, events: &[Event], unsent: &mut Backlog) -> Result<(), KafkaError> {
        let count = self.producer.count_partitions().await?;
        // Route the events on the first try, and again if the topic has lost partitions. Such a topic has
        // been recreated, and has none of the events.
        if unsent.last_key_value().is_none_or(|(&partition, _)| partition >= count) {
            unsent.clear();
            let partitions = self.is_partitioned_by_key.then_some(count);
            for (partition, message) in events.iter().flat_map(|event| route(event, partitions)) {
                unsent.entry(partition).or_default().push_back(message);
            }
        }
        self.producer.produce(unsent).await
    }
}

/// The messages that carry `event` to whoever it concerns, each with its partition. `partitions` is
/// how many there are, if the events are to be spread over them.
fn route(event: &Event, partitions: Option<u32>) -> Vec<(u32, KafkaMessage)> {
    let message = |key: &Bytes| KafkaMessage {
        key: key.clone(),
        value: event.value.clone(),
        time: event.time,
    };
    let Some(count) = partitions else { return vec![(0, message(&event.key))] };
    let by_key = |key: &Bytes| (partition_of(key, count), message(key));
    match &event.concerns {
        Audience::ItsKey => vec![by_key(&event.key)],
        Audience::AlsoKey(former) => vec![by_key(&event.key), by_key(former)],
        Audience::AllKeys => (0..count).map(|partition| (partition, message(&event.key))).collect(),
    }
}

/// Chooses the partition as Kafka's Java producer does, so that a stream processor can join the topic with
/// others.
fn partition_of(key: &[u8], count: u32) -> u32 {
    (murmur2::murmur2(key, murmur2::KAFKA_SEED) & 0x7fff_ffff) % count
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Timestamp;

    fn routed(concerns: Audience, partitions: Option<u32>) -> Vec<(Vec<u8>, u32)> {
        let event = Event { key: "new".into(), value: Bytes::new(), time: Timestamp(0), concerns };
        route(&event, partitions)
            .into_iter()
            .map(|(partition, it)| (it.key.into(), partition))
            .collect()
    }

    #[test]
    fn an_event_reaches_each_partition_that_it_concerns() {
        let moved = || Audience::AlsoKey("old".into());
        let home = |key: &[u8]| (key.to_vec(), partition_of(key, 100));
        assert_ne!(home(b"new").1, home(b"old").1);
        assert_eq!(routed(Audience::ItsKey, Some(100)), [home(b"new")]);
        assert_eq!(routed(moved(), Some(100)), [home(b"new"), home(b"old")]);
        assert_eq!(routed(Audience::AllKeys, Some(3)), [0, 1, 2].map(|it| (b"new".into(), it)));
        for concerns in [Audience::ItsKey, moved(), Audience::AllKeys] {
            assert_eq!(routed(concerns, None), [(b"new".into(), 0)]);
        }
    }
}
