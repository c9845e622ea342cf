//! One execution set's session with the master, and the workers that it feeds.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use super::Receiver;
use super::activity::JobKey;
use super::jobs::PullJob;
use super::lanes::{Lanes, Pulled};
use super::state::{Marker, ReceiverSettings};
use super::worker::Worker;
use crate::host::Signal;
use crate::log::{Body, Unpacker};
use crate::replication::cross_cluster::protocol::{self, ReceiverRequest, TaskMessage, TermId};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::replication::peer::{self, Link, MessageKind, PeerError};
use crate::store::StoreError;

impl Receiver {
    /// Pulls until the session ends or replication stops, and then lets what it has pulled finish.
    pub(super) async fn pull(self: &Arc<Receiver>, job: &PullJob) -> Result<(), PeerError> {
        self.control.settings.wait_until(ReceiverSettings::pulls).await;
        let latest = self.store.latest();
        let marker = |name: &String| {
            Some((name.to_ascii_lowercase(), Marker::logged(&latest, name).filter(|it| !it.stale)?))
        };
        let markers: Option<BTreeMap<_, _>> = job.databases.iter().map(marker).collect();
        let markers = markers.ok_or(StoreError::Overtaken)?;
        let places = markers.iter().map(|(name, marker)| (name.clone(), marker.place)).collect();
        let (mut link, identity, lost): (_, _, Vec<String>) =
            protocol::ask(&self.peers, &job.source.address, &ReceiverRequest::Pull(places)).await?;
        job.source.check(identity)?;
        for (name, marker) in markers.iter().filter(|(name, _)| lost.contains(name)) {
            self.move_marker(name, *marker, Marker { stale: true, ..*marker }).await?;
        }
        if !lost.is_empty() {
            return Ok(());
        }

        let lanes = Lanes::new(&job.databases, self.config.queues(), job.workers);
        let mut shares: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for (name, marker) in markers {
            shares.entry(lanes.worker_of(&name)).or_default().insert(name, marker);
        }
        let lanes = Arc::new(Signal::new(lanes));
        let start = |(index, markers): (Option<usize>, _)| {
            Some(self.host.spawn(Worker::new(self, job.set, index?, &lanes, markers).run()))
        };
        let _workers: Vec<_> = shares.into_iter().map(start).collect();
        self.activity.lock().lanes.insert(job.set, lanes.clone());

        let receive = async {
            let Link { sender, receiver, .. } = &mut link;
            let ended = tokio::select! {
                biased;
                () = self.control.settings.wait_until(|control| !control.pulls()) => Ok(()),
                Err(error) = protocol::stay_alive(&self.peers, sender) => Err(error),
                Err(error) = self.fill(job, receiver, &lanes) => Err(error),
            };
            drop(link);
            lanes.wait_until(Lanes::is_drained).await;
            // The master closes the connection when its offers change, so that is no error. If the master has
            // really gone, the watch job reports it.
            ended.or_else(
                |error| if matches!(error, PeerError::Closed) { Ok(()) } else { Err(error) },
            )
        };
        tokio::select! {
            biased;
            () = lanes.wait_until(|lanes| lanes.broken.is_some()) => {
                lanes.update(|lanes| lanes.broken.take()).map_or(Ok(()), |error| Err(error.into()))
            }
            ended = receive => ended,
        }
    }

    async fn fill(
        &self,
        job: &PullJob,
        receiver: &mut peer::LinkReceiver,
        lanes: &Signal<Lanes>,
    ) -> Result<Infallible, PeerError> {
        let mut unpacker = Unpacker::default();
        let mut term = TermId::default();
        let stray = || PeerError::Protocol("it sent a record that was not asked for".to_owned());
        loop {
            lanes.wait_until(Lanes::has_room).await;
            let message = receiver.receive().await?;
            if message.kind == MessageKind::Records {
                let mut tasks = Vec::new();
                for record in unpacker.unpack(&message.payload)? {
                    let body = Body::decode(&record.body)?;
                    let is_transaction = matches!(body, Body::Transaction { .. });
                    let task = ClusterTask::of(&record, body).ok_or_else(stray)?;
                    tasks.push(Pulled { task, term, body: record.body, is_transaction });
                }
                if !lanes.update(|lanes| tasks.into_iter().all(|task| lanes.push(task))) {
                    return Err(stray());
                }
                continue;
            }
            match message.decode()? {
                TaskMessage::Term(next) => term = next,
                TaskMessage::Passed(marks) => {
                    self.activity.lock().errors.remove(&JobKey::Pull(job.set));
                    lanes.update(|lanes| {
                        marks.iter().for_each(|(name, mark)| lanes.pass(name, *mark))
                    });
                }
            }
        }
    }
}
