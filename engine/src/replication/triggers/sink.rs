//! Where a trigger's events go.

use std::sync::Arc;

use parking_lot::Mutex;

use super::event::Event;
use super::file::LinesFile;
use super::topic::Topic;
use super::{Definition, Kind};
use crate::config::TreeConfig;
use crate::host::{Host, Readers};

pub(super) enum Sink {
    /// Locked by the job that writes, which may outlive the tenure that started it.
    File(Arc<Mutex<LinesFile>>),
    Kafka(Topic),
}

impl Sink {
    pub fn new(definition: &Definition, section: &TreeConfig, readers: Readers) -> Sink {
        let target = definition.queue.target.clone();
        match definition.kind {
            Kind::File => Sink::File(Arc::new(Mutex::new(LinesFile::new(target.into(), readers)))),
            Kind::Kafka => Sink::Kafka(Topic::new(target, section)),
        }
    }

    /// Removes what a crash or a failed delivery has left half written.
    pub async fn mend(&self, host: &Host) -> Result<(), String> {
        let Sink::File(file) = self else { return Ok(()) };
        let (file, disk) = (file.clone(), host.disk.clone());
        host.blocking(move || file.lock().mend(&*disk)).await.map_err(|error| error.to_string())
    }

    /// Durably delivers some of the first of `events`, at least one, and returns how many.
    pub async fn deliver(&self, host: &Host, events: &[Event]) -> Result<usize, String> {
        match self {
            Sink::File(file) => {
                let lines = events.iter().flat_map(|event| [&event.value[..], b"\n"]);
                let (lines, file, disk) =
                    (Vec::from_iter(lines).concat(), file.clone(), host.disk.clone());
                let appended = host.blocking(move || file.lock().append(&*disk, &lines)).await;
                appended.map(|()| events.len()).map_err(|error| error.to_string())
            }
            Sink::Kafka(topic) => topic.deliver(host, events).await,
        }
    }
}
