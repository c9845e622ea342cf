//! How a node's own changes enter the log: past the gate, in one order, without waiting.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::catalog::Catalog;
use super::history::Timeline;
use super::pages::{Draft, Pages};
use super::{History, StoreError};
use crate::log::{Body, Epoch, Position, Record};

/// Whether clients may write. Replication decides.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Gate {
    Open,
    /// Commits wait, for a change of epoch that ends no connection.
    Paused,
    /// Writes are refused, for this reason.
    Closed(Arc<str>),
}

impl Gate {
    pub(super) fn check(&self) -> Result<(), StoreError> {
        match self {
            Gate::Open | Gate::Paused => Ok(()),
            Gate::Closed(reason) => Err(StoreError::ReadOnly(reason.clone())),
        }
    }
}

/// A place in the log that a client may hear of only once it is safe.
#[must_use = "a commit is not durable until it has been waited for"]
pub(crate) struct Commit {
    history: Arc<History>,
    position: Position,
    catalog: Arc<Catalog>,
}

impl Commit {
    pub fn position(&self) -> Position {
        self.position
    }

    /// A setting as of this commit.
    pub fn setting(&self, key: &str) -> Option<&str> {
        self.catalog.settings.get(key).map(String::as_str)
    }

    /// Fails if a snapshot may have replaced the log, so that the position now means another record.
    pub fn check_current(&self) -> Result<(), StoreError> {
        match self.history.log.halt() {
            Some(halt @ crate::log::Halt::Closed) => Err(StoreError::OutcomeUnknown(halt)),
            _ => Ok(()),
        }
    }

    pub async fn wait_durable(&self) -> Result<(), StoreError> {
        let durable = self.history.log.wait_durable(self.position).await;
        durable.map(drop).map_err(StoreError::OutcomeUnknown)
    }
}

/// The right to append this node's own records. It holds the timeline's lock.
pub(super) struct Sequencer<'a> {
    history: &'a Arc<History>,
    timeline: MutexGuard<'a, Timeline>,
}

impl History {
    /// Waits until a client's commit may go ahead.
    pub(super) async fn admit(&self) -> Result<(), StoreError> {
        self.log.wait_for_room().await?;
        self.context.gate.wait_for(|gate| (*gate != Gate::Paused).then(|| gate.check())).await
    }

    pub(super) fn sequencer<'a>(self: &'a Arc<History>) -> Result<Sequencer<'a>, StoreError> {
        // The gate is read under the lock, so whoever closes it and then takes the lock knows
        // that no further record can appear.
        let timeline = self.timeline.lock();
        self.context.gate.read(Gate::check)?;
        Ok(Sequencer { history: self, timeline })
    }

    /// A commit of nothing, which waits for all that came before.
    pub(super) fn latest(self: &Arc<History>) -> Commit {
        Sequencer { history: self, timeline: self.timeline.lock() }.finish()
    }

    /// From now on, this node's records belong to `epoch`.
    ///
    /// The term itself starts with the first of them. A deposed primary that restarts and writes
    /// nothing thus stays a prefix of its successor, and need not be seeded again.
    pub fn write_in(&self, epoch: Option<Epoch>) {
        let mut timeline = self.timeline.lock();
        (timeline.epoch, timeline.needs_term) = (epoch, true);
    }

    /// Starts the term now, if it has not started, without waiting for a paused gate.
    pub fn start_term(self: &Arc<History>) -> Result<Commit, StoreError> {
        let mut sequencer = self.sequencer()?;
        sequencer.start_term()?;
        Ok(sequencer.finish())
    }

    /// Logs a setting, without waiting for a paused gate.
    pub fn put_setting(self: &Arc<History>, key: &str, value: &str) -> Result<Commit, StoreError> {
        self.sequencer()?.commit_to_catalog(Body::Setting { key, value })
    }
}

impl Sequencer<'_> {
    pub fn catalog(&self) -> &Catalog {
        self.timeline.catalogs.latest()
    }

    pub fn commit_to_catalog(mut self, body: Body) -> Result<Commit, StoreError> {
        self.start_term()?;
        self.append_to_catalog(body)?;
        Ok(self.finish())
    }

    pub fn commit_pages(
        mut self,
        body: Bytes,
        pages: &Pages,
        draft: Draft,
    ) -> Result<Commit, StoreError> {
        self.start_term()?;
        let record = self.append(body)?;
        pages.install(draft, record.position, &self.timeline.horizon);
        self.history.mark_installed(&mut self.timeline, record.tip(), record.size_bytes());
        Ok(self.finish())
    }

    fn start_term(&mut self) -> Result<(), StoreError> {
        if self.timeline.needs_term {
            let context = &self.history.context;
            self.append_to_catalog(Body::Term {
                writer: context.node,
                nonce: context.host.random_u64(),
            })?;
            self.timeline.needs_term = false;
        }
        Ok(())
    }

    fn append_to_catalog(&mut self, body: Body) -> Result<(), StoreError> {
        let record = self.append(body.encode())?;
        self.history.install_in_catalog(&mut self.timeline, &record, body);
        Ok(())
    }

    fn append(&mut self, body: Bytes) -> Result<Record, StoreError> {
        let record = self.history.log.append(self.timeline.epoch, body)?;
        let expected = self.timeline.installed.position.next();
        assert_eq!(record.position, expected, "the gate opens only when all copies are applied");
        Ok(record)
    }

    fn finish(self) -> Commit {
        let (position, catalog) =
            (self.timeline.installed.position, self.timeline.catalogs.latest());
        Commit { history: self.history.clone(), position, catalog: catalog.clone() }
    }
}
