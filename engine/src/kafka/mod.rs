//! A Kafka producer for one topic, over `host`.
//!
//! Each request carries one uncompressed batch for one partition, and waits for all replicas. There
//! is no producer id, so a batch whose answer is lost arrives twice.

mod broker;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::future::join_all;
use kafka_protocol::ResponseError;
use kafka_protocol::error::ParseResponseErrorCode;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::{MetadataRequest, ProduceRequest, TopicName};
use kafka_protocol::records::{self, Record, RecordBatchEncoder, RecordEncodeOptions};

use crate::bounds::Bound;
use crate::config::{KafkaLogin, TreeConfig};
use crate::host::{Address, Host, Instant, Timestamp};
use crate::marks::Mark;
use crate::tls::{KafkaConnector, TlsError};
use broker::{Broker, PATIENCE};

/// Kafka's own bytes for each record, at most.
const RECORD_OVERHEAD_BYTES: usize = 32;
/// The topic's metadata, such as its number of partitions, is fetched again once it is this old.
const METADATA_AGE_MAX: Duration = Duration::from_secs(1);
const ALL_REPLICAS: i16 = -1;

/// How to reach a Kafka cluster.
pub(crate) struct KafkaCluster {
    bootstrap: Vec<Address>,
    tls: Option<KafkaConnector>,
    login: Option<KafkaLogin>,
}

impl KafkaCluster {
    pub fn new(host: &Host, section: &TreeConfig) -> Result<Arc<KafkaCluster>, TlsError> {
        let tls = section.kafka_tls().map(|files| KafkaConnector::new(host, files)).transpose()?;
        let login = section.kafka_login();
        Ok(Arc::new(KafkaCluster { bootstrap: section.kafka_brokers(), tls, login }))
    }
}

#[derive(Clone)]
pub(crate) struct KafkaMessage {
    /// The key by which Kafka compacts the topic.
    pub key: Bytes,
    pub value: Bytes,
    pub time: Timestamp,
}

impl KafkaMessage {
    fn size_bytes(&self) -> usize {
        self.key.len() + self.value.len() + RECORD_OVERHEAD_BYTES
    }
}

/// For each partition, in order, the messages that it is not yet known to have.
pub(crate) type Backlog = BTreeMap<u32, VecDeque<KafkaMessage>>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum KafkaError {
    #[error("{address}: {source}")]
    Io { address: Address, source: io::Error },
    #[error("{0} has not answered for {PATIENCE:?}")]
    Silent(Address),
    #[error("Kafka answers {0}")]
    Refused(ResponseError),
    #[error("partition {0} has no leader")]
    NoLeader(u32),
    #[error("an event of {0} bytes is larger than the topic takes; raise its max.message.bytes")]
    TooLarge(usize),
}

impl KafkaError {
    /// Whether the error is usually transient, as while a topic is being created or a leader moves.
    pub fn may_pass(&self) -> bool {
        match self {
            KafkaError::Io { .. } | KafkaError::NoLeader(_) => true,
            KafkaError::Refused(error) => error.is_retriable(),
            KafkaError::Silent(_) | KafkaError::TooLarge(_) => false,
        }
    }
}

/// What the connections of a producer have in common.
struct ProducerConfig {
    host: Host,
    cluster: Arc<KafkaCluster>,
    topic: TopicName,
}

pub(crate) struct Producer {
    target: ProducerConfig,
    /// A connection is taken out for each use, and comes back only if it is still sound.
    idle: BTreeMap<Address, Broker>,
    /// The address of each partition's leader, from the last metadata response.
    leaders: Vec<Option<Address>>,
    /// When `leaders` was fetched. It is `None` after an error, which forces a new fetch.
    heard_at: Option<Instant>,
    /// The size limit of a batch. When the broker rejects a batch as too large, it becomes half that
    /// batch's size.
    batch_bytes_max: usize,
}

impl Producer {
    pub fn new(host: &Host, cluster: Arc<KafkaCluster>, topic: &str) -> Producer {
        Producer {
            target: ProducerConfig {
                host: host.clone(),
                cluster,
                topic: TopicName(topic.to_owned().into()),
            },
            idle: BTreeMap::new(),
            leaders: Vec::new(),
            heard_at: None,
            batch_bytes_max: Bound::KafkaRequestBytes.get(),
        }
    }

    /// How many partitions the topic has, which is at least one. A broker that makes topics on first
    /// use makes this one now.
    pub async fn count_partitions(&mut self) -> Result<u32, KafkaError> {
        if self.heard_at.is_none_or(|then| self.target.host.now().since(then) >= METADATA_AGE_MAX) {
            let asked_at = self.target.host.now();
            self.leaders = self.find_leaders().await?;
            self.heard_at = Some(asked_at);
        }
        Ok(self.leaders.len() as u32)
    }

    async fn find_leaders(&mut self) -> Result<Vec<Option<Address>>, KafkaError> {
        let mut addresses = Vec::from_iter(self.idle.keys().take(1).cloned());
        addresses.extend(self.target.cluster.bootstrap.iter().cloned());
        let last = addresses.pop().expect("the config names a broker");
        for address in &addresses {
            match self.ask_for_leaders(address).await {
                Err(KafkaError::Io { .. } | KafkaError::Silent(_)) => {}
                answer => return answer,
            }
        }
        self.ask_for_leaders(&last).await
    }

    async fn ask_for_leaders(
        &mut self,
        address: &Address,
    ) -> Result<Vec<Option<Address>>, KafkaError> {
        let idle = self.idle.remove(address);
        let mut broker = self.target.reuse_or_dial(idle, address).await?;
        let topic = MetadataRequestTopic::default().with_name(Some(self.target.topic.clone()));
        let metadata =
            broker.call(&MetadataRequest::default().with_topics(Some(vec![topic]))).await?;
        self.idle.insert(address.clone(), broker);

        let unknown = || KafkaError::Refused(ResponseError::UnknownTopicOrPartition);
        let topic = metadata.topics.iter().find(|it| it.name.as_ref() == Some(&self.target.topic));
        let topic = topic.ok_or_else(unknown)?;
        topic.error_code.err().map_or(Ok(()), |error| Err(KafkaError::Refused(error)))?;
        let mut leaders = vec![None; topic.partitions.len()];
        for partition in &topic.partitions {
            let leader = metadata.brokers.iter().find(|it| it.node_id == partition.leader_id);
            *leaders.get_mut(partition.partition_index as usize).ok_or_else(unknown)? =
                leader.map(|it| Address { host: it.host.to_string(), port: it.port as u16 });
        }
        if leaders.is_empty() { Err(unknown()) } else { Ok(leaders) }
    }

    /// Sends `backlog`, and removes from it the messages that Kafka acknowledges. A partition that fails
    /// holds up no other, so after an error only the messages of the failed partitions are left.
    pub async fn produce(&mut self, backlog: &mut Backlog) -> Result<(), KafkaError> {
        self.count_partitions().await?;
        let mut outcome = Ok(());
        let mut by_leader = BTreeMap::<Address, Vec<_>>::new();
        for (&partition, queue) in backlog.iter_mut() {
            match self.leaders.get(partition as usize).cloned().flatten() {
                Some(leader) => by_leader.entry(leader).or_default().push((partition, queue)),
                None => outcome = Err(KafkaError::NoLeader(partition)),
            }
        }
        let work = Vec::from_iter(by_leader.into_iter().map(|it| (self.idle.remove(&it.0), it)));
        let sends = Vec::from_iter(work.into_iter().map(|(idle, (leader, queues))| {
            self.target.send(idle, leader, queues, self.batch_bytes_max)
        }));
        for sent in join_all(sends).await {
            let sent = sent.and_then(|SendOutcome { broker, batch_bytes_max, refusal }| {
                self.idle.insert(broker.address.clone(), broker);
                self.batch_bytes_max = self.batch_bytes_max.min(batch_bytes_max);
                refusal.map_or(Ok(()), Err)
            });
            outcome = outcome.and(sent);
        }
        backlog.retain(|_, queue| !queue.is_empty());
        outcome.inspect_err(|_| self.heard_at = None)
    }
}

impl ProducerConfig {
    async fn reuse_or_dial(
        &self,
        idle: Option<Broker>,
        address: &Address,
    ) -> Result<Broker, KafkaError> {
        match idle {
            Some(broker) => Ok(broker),
            None => Broker::dial(&self.host, &self.cluster, address).await,
        }
    }

    /// Empties the queues of one leader's partitions, each up to its first refusal.
    async fn send(
        &self,
        idle: Option<Broker>,
        leader: Address,
        queues: Vec<(u32, &mut VecDeque<KafkaMessage>)>,
        batch_bytes_max: usize,
    ) -> Result<SendOutcome, KafkaError> {
        let broker = self.reuse_or_dial(idle, &leader).await?;
        let mut sent = SendOutcome { broker, batch_bytes_max, refusal: None };
        for (partition, queue) in queues {
            while !queue.is_empty() {
                let (count, size_bytes) = first_batch(queue, sent.batch_bytes_max);
                let request = self.request(partition, queue.iter().take(count));
                let response = sent.broker.call(&request).await?;
                // A throttled batch has been appended like any other. Only the next one waits.
                sent.broker.throttle(response.throttle_time_ms);
                let answer =
                    response.responses.first().and_then(|it| it.partition_responses.first());
                let unanswered = Some(ResponseError::UnknownServerError);
                match answer.map_or(unanswered, |answer| answer.error_code.err()) {
                    None => drop(queue.drain(..count)),
                    Some(ResponseError::MessageTooLarge | ResponseError::RecordListTooLarge) => {
                        if count == 1 {
                            sent.refusal = Some(KafkaError::TooLarge(size_bytes));
                            break;
                        }
                        Mark::KafkaBatchSplit.hit();
                        sent.batch_bytes_max = size_bytes / 2;
                    }
                    Some(error) => {
                        sent.refusal = Some(KafkaError::Refused(error));
                        break;
                    }
                }
            }
        }
        Ok(sent)
    }

    fn request<'a>(
        &self,
        partition: u32,
        messages: impl Iterator<Item = &'a KafkaMessage>,
    ) -> ProduceRequest {
        let data = PartitionProduceData::default()
            .with_index(partition as i32)
            .with_records(Some(encode_batch(messages)));
        let topic = TopicProduceData::default().with_name(self.topic.clone());
        ProduceRequest::default()
            .with_acks(ALL_REPLICAS)
            // Shorter than our own timeout, so that the broker gives up on its replicas before we give up
            // on it.
            .with_timeout_ms(PATIENCE.as_millis() as i32 * 4 / 5)
            .with_topic_data(vec![topic.with_partition_data(vec![data])])
    }
}

/// The result of sending the batches for one broker, if the connection is still usable.
struct SendOutcome {
    broker: Broker,
    batch_bytes_max: usize,
    refusal: Option<KafkaError>,
}

/// How many of the first messages go into one batch, which is at least one, and their size.
fn first_batch(queue: &VecDeque<KafkaMessage>, limit_bytes: usize) -> (usize, usize) {
    let mut count = 0;
    let mut size_bytes = 0;
    for message in queue {
        if count > 0 && size_bytes + message.size_bytes() > limit_bytes {
            break;
        }
        count += 1;
        size_bytes += message.size_bytes();
    }
    (count, size_bytes)
}

fn encode_batch<'a>(messages: impl Iterator<Item = &'a KafkaMessage>) -> Bytes {
    let record = |(index, message): (i32, &KafkaMessage)| Record {
        transactional: false,
        control: false,
        delete_horizon: false,
        partition_leader_epoch: records::NO_PARTITION_LEADER_EPOCH,
        producer_id: records::NO_PRODUCER_ID,
        producer_epoch: records::NO_PRODUCER_EPOCH,
        timestamp_type: records::TimestampType::Creation,
        offset: index.into(),
        // The encoder starts a new batch wherever the sequence does not rise in step with the offset.
        sequence: records::NO_SEQUENCE + index,
        timestamp: message.time.0 / 1000,
        key: Some(message.key.clone()),
        value: Some(message.value.clone()),
        headers: Default::default(),
    };
    let records = Vec::from_iter((0..).zip(messages).map(record));
    let options = RecordEncodeOptions { version: 2, compression: records::Compression::None };
    let mut batch = BytesMut::new();
    RecordBatchEncoder::encode(&mut batch, &records, &options).expect("no batch reaches 2 GiB");
    batch.freeze()
}
