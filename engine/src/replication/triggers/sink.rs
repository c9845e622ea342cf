//! Where a trigger's events go.

use std::sync::Arc;

use parking_lot::Mutex;

use super::event::Event;
use super::file::LinesFile;
use super::topic::Topic;
use super::{Definition, SinkKind};
use crate::config::Config;
use crate::host::Host;
use crate::kafka::{self, Backlog};

pub(super) enum Sink {
    /// The blocking job that writes the file holds this lock. That job may still be running after this node
    /// has stopped leading.
    File(Arc<Mutex<LinesFile>>),
    Kafka(Box<Topic>),
}

impl Sink {
    pub fn new(
        host: &Host,
        config: &Config,
        kafka: &Arc<kafka::KafkaCluster>,
        definition: &Definition,
    ) -> Sink {
        let target = definition.queue.target.clone();
        match definition.kind {
            SinkKind::File => {
                let file = LinesFile::new(target.into(), config.storage.qdump_readable_by);
                Sink::File(Arc::new(Mutex::new(file)))
            }
            SinkKind::Kafka => {
                let by_key = config.physrep.as_ref().is_some_and(|it| it.kafka_partition_by_key.0);
                Sink::Kafka(Box::new(Topic::new(host, kafka.clone(), target, by_key)))
            }
        }
    }

    /// Removes what a crash or a failed delivery has left half written.
    pub async fn mend(&mut self, host: &Host) -> Result<(), String> {
        let Sink::File(file) = self else { return Ok(()) };
        let file = file.clone();
        let disk = host.disk.clone();
        host.blocking(move || file.lock().mend(&*disk)).await.map_err(|error| error.to_string())
    }

    /// Durably delivers `events`. Pass an empty `unsent` on the first try, and the same one on each retry: it
    /// tracks what is left to send.
    pub async fn deliver(
        &mut self,
        host: &Host,
        events: &[Event],
        unsent: &mut Backlog,
    ) -> Result<(), String> {
        match self {
            Sink::File(file) => {
                let lines = events.iter().flat_map(|event| [&event.value[..], b"\n"]);
                let lines = Vec::from_iter(lines).concat();
                let file = file.clone();
                let disk = host.disk.clone();
                let appended = host.blocking(move || file.lock().append(&*disk, &lines)).await;
                appended.map_err(|error| error.to_string())
            }
            Sink::Kafka(topic) => topic.deliver(host, events, unsent).await,
        }
    }
}
