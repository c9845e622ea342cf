//! Kafka through `rskafka`, which runs on tokio.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rskafka::BackoffConfig;
use rskafka::chrono::DateTime;
use rskafka::client::ClientBuilder;
use rskafka::client::partition::{Compression, PartitionClient, UnknownTopicHandling};
use rskafka::record::Record;

use super::{Address, BoxFuture, Kafka, KafkaMessage};

/// The library retries for this long, which covers a topic's creation or a change of its leader.
const RETRY_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Client {
    /// By name. A topic is taken out for each call, and comes back only if that succeeds.
    idle: Mutex<BTreeMap<String, Topic>>,
}

struct Topic {
    cluster: rskafka::client::Client,
    /// Those that have been used.
    partitions: BTreeMap<u32, PartitionClient>,
    count: Option<u32>,
}

impl Client {
    async fn take(&self, brokers: &[Address], name: &str) -> io::Result<Topic> {
        if let Some(topic) = self.idle.lock().remove(name) {
            return Ok(topic);
        }
        let cluster = ClientBuilder::new(brokers.iter().map(ToString::to_string).collect())
            .client_id("understudy")
            .backoff_config(BackoffConfig {
                deadline: Some(RETRY_TIME),
                ..BackoffConfig::default()
            })
            .build()
            .await
            .map_err(io::Error::other)?;
        // A broker that makes topics on first use makes this one now.
        let first = open(&cluster, name, 0).await?;
        Ok(Topic { cluster, partitions: BTreeMap::from([(0, first)]), count: None })
    }
}

impl Kafka for Client {
    fn count_partitions<'a>(
        &'a self,
        brokers: &'a [Address],
        name: &'a str,
    ) -> BoxFuture<'a, io::Result<u32>> {
        Box::pin(async move {
            let mut topic = self.take(brokers, name).await?;
            if topic.count.is_none() {
                let all = topic.cluster.list_topics().await.map_err(io::Error::other)?;
                let listed = all.iter().find(|it| it.name == name && !it.partitions.is_empty());
                topic.count = listed.map(|it| it.partitions.len() as u32);
            }
            let count = topic.count.ok_or_else(|| io::Error::other("no broker lists it"))?;
            self.idle.lock().insert(name.to_owned(), topic);
            Ok(count)
        })
    }

    fn produce<'a>(
        &'a self,
        brokers: &'a [Address],
        name: &'a str,
        messages: &'a [KafkaMessage],
    ) -> BoxFuture<'a, io::Result<()>> {
        Box::pin(async move {
            let mut topic = self.take(brokers, name).await?;
            let mut batches = BTreeMap::<u32, Vec<Record>>::new();
            for message in messages {
                batches.entry(message.partition).or_default().push(Record {
                    key: Some(message.key.clone()),
                    value: Some(message.value.clone()),
                    headers: BTreeMap::new(),
                    timestamp: DateTime::from_timestamp_micros(message.time.0).unwrap_or_default(),
                });
            }
            let sends = batches.into_iter().map(|(number, records)| {
                let (cluster, opened) = (&topic.cluster, topic.partitions.remove(&number));
                async move {
                    let partition = match opened {
                        Some(partition) => partition,
                        None => open(cluster, name, number).await?,
                    };
                    let produced = partition.produce(records, Compression::NoCompression).await;
                    produced.map(|_| (number, partition)).map_err(io::Error::other)
                }
            });
            let used = try_join_all(sends).await?;
            topic.partitions.extend(used);
            self.idle.lock().insert(name.to_owned(), topic);
            Ok(())
        })
    }
}

async fn open(
    cluster: &rskafka::client::Client,
    topic: &str,
    number: u32,
) -> io::Result<PartitionClient> {
    let opened = cluster.partition_client(topic, number as i32, UnknownTopicHandling::Retry).await;
    opened.map_err(io::Error::other)
}
