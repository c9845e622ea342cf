//! A Kafka topic, and which of its partitions get each event.

use std::io;
use std::time::Duration;

use super::event::{Concerns, Event};
use crate::bounds::Bound;
use crate::config::TreeConfig;
use crate::host::{Address, Host, Kafka, KafkaMessage};

/// Kafka's own bytes for each record, at most.
const RECORD_OVERHEAD_BYTES: usize = 32;
const BROKER_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Topic {
    name: String,
    brokers: Vec<Address>,
    /// Otherwise all goes to the first partition, which keeps the order between keys too.
    is_partitioned_by_key: bool,
}

impl Topic {
    pub fn new(name: String, section: &TreeConfig) -> Topic {
        let is_partitioned_by_key = section.kafka_partition_by_key.0;
        Topic { name, brokers: section.kafka_brokers(), is_partitioned_by_key }
    }

    /// Delivers as many of the first of `events` as fit one request, and returns how many.
    pub async fn deliver(&self, host: &Host, events: &[Event]) -> Result<usize, String> {
        let kafka = host.kafka.as_deref().ok_or("this host has no Kafka client")?;
        match host.timeout(BROKER_PATIENCE, self.produce(kafka, events)).await {
            Some(Ok(count)) => Ok(count),
            Some(Err(error)) => Err(format!("cannot produce to {}: {error}", self.name)),
            None => Err(format!("Kafka has not answered for {BROKER_PATIENCE:?}")),
        }
    }

    async fn produce(&self, kafka: &dyn Kafka, events: &[Event]) -> io::Result<usize> {
        let partitions = match self.is_partitioned_by_key {
            true => Some(kafka.count_partitions(&self.brokers, &self.name).await?),
            false => None,
        };
        let (mut request, mut bytes, mut count) = (Vec::new(), 0, 0);
        for messages in events.iter().map(|event| route(event, partitions)) {
            let size_bytes =
                |it: &KafkaMessage| it.key.len() + it.value.len() + RECORD_OVERHEAD_BYTES;
            bytes += messages.iter().map(size_bytes).sum::<usize>();
            if bytes > Bound::KafkaRequestBytes.get() && count > 0 {
                break;
            }
            request.extend(messages);
            count += 1;
        }
        kafka.produce(&self.brokers, &self.name, &request).await.map(|()| count)
    }
}

/// The messages that carry `event` to whoever it concerns, among so many partitions if it is to be
/// spread over them.
fn route(event: &Event, partitions: Option<u32>) -> Vec<KafkaMessage> {
    let message = |key: &[u8], partition| KafkaMessage {
        key: key.to_vec(),
        value: event.value.clone(),
        time: event.time,
        partition,
    };
    let Some(count) = partitions else { return vec![message(&event.key, 0)] };
    let by_key = |key: &[u8]| message(key, partition_of(key, count));
    match &event.concerns {
        Concerns::ItsKey => vec![by_key(&event.key)],
        Concerns::AlsoKey(former) => vec![by_key(&event.key), by_key(former)],
        Concerns::AllKeys => (0..count).map(|partition| message(&event.key, partition)).collect(),
    }
}

/// As Kafka's Java producer chooses, so that a stream processor can join the topic with others.
fn partition_of(key: &[u8], count: u32) -> u32 {
    (murmur2::murmur2(key, murmur2::KAFKA_SEED) & 0x7fff_ffff) % count
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Timestamp;

    fn routed(concerns: Concerns, partitions: Option<u32>) -> Vec<(Vec<u8>, u32)> {
        let event = Event { key: b"new".into(), value: Vec::new(), time: Timestamp(0), concerns };
        route(&event, partitions).into_iter().map(|it| (it.key, it.partition)).collect()
    }

    #[test]
    fn an_event_reaches_each_partition_that_it_concerns() {
        let moved = || Concerns::AlsoKey(b"old".into());
        let home = |key: &[u8]| (key.to_vec(), partition_of(key, 100));
        assert_ne!(home(b"new").1, home(b"old").1);
        assert_eq!(routed(Concerns::ItsKey, Some(100)), [home(b"new")]);
        assert_eq!(routed(moved(), Some(100)), [home(b"new"), home(b"old")]);
        assert_eq!(routed(Concerns::AllKeys, Some(3)), [0, 1, 2].map(|it| (b"new".into(), it)));
        for concerns in [Concerns::ItsKey, moved(), Concerns::AllKeys] {
            assert_eq!(routed(concerns, None), [(b"new".into(), 0)]);
        }
    }
}
