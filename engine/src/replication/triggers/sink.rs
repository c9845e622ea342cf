//! Where a trigger's events go.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::file::LinesFile;
use super::{Definition, Kind};
use crate::host::{Address, Host, KafkaMessage};

/// Half of what a broker takes in one batch by default.
const REQUEST_BYTES: usize = 512 << 10;
/// Kafka's own bytes for each record, at most.
const RECORD_OVERHEAD_BYTES: usize = 32;
const BROKER_PATIENCE: Duration = Duration::from_secs(10);

pub(super) enum Sink {
    /// Locked by the job that writes, which may outlive the tenure that started it.
    File(Arc<Mutex<LinesFile>>),
    Kafka {
        brokers: Vec<Address>,
        topic: String,
    },
}

impl Sink {
    pub fn new(definition: &Definition, brokers: Vec<Address>) -> Sink {
        let target = definition.queue.target.clone();
        match definition.kind {
            Kind::File => Sink::File(Arc::new(Mutex::new(LinesFile::new(target.into())))),
            Kind::Kafka => Sink::Kafka { brokers, topic: target },
        }
    }

    /// Durably delivers some of the first of `events`, at least one, and returns how many.
    pub async fn deliver(&self, host: &Host, events: &[KafkaMessage]) -> Result<usize, String> {
        match self {
            Sink::File(file) => {
                let lines = events.iter().flat_map(|event| [&event.value[..], b"\n"]);
                let (lines, file, disk) =
                    (Vec::from_iter(lines).concat(), file.clone(), host.disk.clone());
                let appended = host.blocking(move || file.lock().append(&*disk, &lines)).await;
                appended.map(|()| events.len()).map_err(|error| error.to_string())
            }
            Sink::Kafka { brokers, topic } => {
                let kafka = host.kafka.as_ref().ok_or("this host has no Kafka client")?;
                let mut bytes = 0;
                let fits = |event: &&KafkaMessage| {
                    bytes += event.key.len() + event.value.len() + RECORD_OVERHEAD_BYTES;
                    bytes <= REQUEST_BYTES
                };
                let count = events.iter().take_while(fits).count().max(1);
                let produce = kafka.produce(brokers, topic, &events[..count]);
                match host.timeout(BROKER_PATIENCE, produce).await {
                    Some(Ok(())) => Ok(count),
                    Some(Err(error)) => Err(format!("cannot produce to {topic}: {error}")),
                    None => Err(format!("Kafka has not answered for {BROKER_PATIENCE:?}")),
                }
            }
        }
    }
}
