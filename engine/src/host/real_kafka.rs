//! Kafka through `rskafka`, which runs on tokio.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use rskafka::BackoffConfig;
use rskafka::chrono::DateTime;
use rskafka::client::ClientBuilder;
use rskafka::client::error::Error;
use rskafka::client::partition::{Compression, PartitionClient, UnknownTopicHandling};
use rskafka::record::Record;

use super::{Address, BoxFuture, Kafka, KafkaMessage};

/// The library retries for this long, which covers a topic's creation or a change of its leader.
const RETRY_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Client {
    /// By topic. A connection is taken out for each call, and comes back only if that succeeds.
    idle: Mutex<BTreeMap<String, PartitionClient>>,
}

impl Kafka for Client {
    fn produce<'a>(
        &'a self,
        brokers: &'a [Address],
        topic: &'a str,
        messages: &'a [KafkaMessage],
    ) -> BoxFuture<'a, io::Result<()>> {
        Box::pin(async move {
            let idle = self.idle.lock().remove(topic);
            let partition = match idle {
                Some(partition) => partition,
                None => connect(brokers, topic).await.map_err(io::Error::other)?,
            };
            let records = messages.iter().map(|message| Record {
                key: Some(message.key.clone()),
                value: Some(message.value.clone()),
                headers: BTreeMap::new(),
                timestamp: DateTime::from_timestamp_micros(message.time.0).unwrap_or_default(),
            });
            let produced = partition.produce(records.collect(), Compression::NoCompression).await;
            produced.map_err(io::Error::other)?;
            self.idle.lock().insert(topic.to_owned(), partition);
            Ok(())
        })
    }
}

async fn connect(brokers: &[Address], topic: &str) -> Result<PartitionClient, Error> {
    let client = ClientBuilder::new(brokers.iter().map(ToString::to_string).collect())
        .client_id("understudy")
        .backoff_config(BackoffConfig { deadline: Some(RETRY_TIME), ..BackoffConfig::default() })
        .build()
        .await?;
    client.partition_client(topic, 0, UnknownTopicHandling::Retry).await
}
