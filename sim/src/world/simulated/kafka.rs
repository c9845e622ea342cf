//! Kafka, as a service of whichever node a config names as a broker. It answers while that node
//! runs and can be reached, and its topics survive everything.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use understudy::host::{Address, BoxFuture, Kafka, KafkaMessage};

use super::network::Fabric;
use super::{time, trace};
use crate::story::NodeId;

/// For the request, and again for the answer: a crash in between leaves a message unacknowledged.
const LATENCY: Duration = Duration::from_millis(3);
/// The real client tries again by itself for some seconds, so a short outage is no error.
const RETRY_TIME: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(400);

pub(super) type Topics = Arc<Mutex<BTreeMap<String, Vec<KafkaMessage>>>>;

pub(super) struct Producer {
    pub node: NodeId,
    pub fabric: Fabric,
    pub topics: Topics,
}

impl Producer {
    async fn travel(&self, brokers: &[Address]) -> io::Result<()> {
        time::sleep(LATENCY).await;
        let answers = |broker: &Address| self.fabric.reaches(self.node, &broker.host);
        brokers.iter().any(answers).then_some(()).ok_or(ErrorKind::HostUnreachable.into())
    }
}

impl Kafka for Producer {
    fn produce<'a>(
        &'a self,
        brokers: &'a [Address],
        topic: &'a str,
        messages: &'a [KafkaMessage],
    ) -> BoxFuture<'a, io::Result<()>> {
        let attempt = move || async move {
            self.travel(brokers).await?;
            trace::record(topic.as_bytes(), [self.node.0 as u64, messages.len() as u64, 0]);
            self.topics.lock().entry(topic.to_owned()).or_default().extend_from_slice(messages);
            self.travel(brokers).await
        };
        Box::pin(async move {
            for _ in 0..RETRY_TIME.as_millis() / RETRY_INTERVAL.as_millis() {
                if attempt().await.is_ok() {
                    return Ok(());
                }
                time::sleep(RETRY_INTERVAL).await;
            }
            attempt().await
        })
    }
}
