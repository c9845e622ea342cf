//! The time that a mesh node uses, and the checks that keep it from removing points because of its own wrong
//! clock or outdated state. [`readings`](super::readings) has the reasoning.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::members::Members;
use super::progress::Watermark;
use super::readings::{Median, Reading, TOLERANCE, distance, later_by, reached_by};
use super::roster::Peer;
use crate::config::MeshConfig;
use crate::host::{Host, Instant, Signal, Timestamp};
use crate::marks::Mark;
use crate::notices::Notice;
use crate::series::{SeriesError, Stamp};

/// A node that has heard from no peer since its start trusts its own clock only up to this long after the
/// latest announcement by a peer.
const UNCHECKED_MAX: Duration = Duration::from_secs(3600);
/// Reports that have waited in a socket are all read within this long.
const BACKLOG_MAX: Duration = Duration::from_millis(200);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The recent readings of enough peers to make a majority together with this node.
struct Majority {
    size: usize,
    /// The readings of the peers whose entries this node has caught up with.
    readings: Vec<Reading>,
}

/// This node's clock, checked against the clocks of its peers.
pub(crate) struct MeshTime {
    pub(super) host: Host,
    pub(super) config: MeshConfig,
    pub(super) members: Arc<Members>,
    /// What this node has merged. A peer's reading counts only once this covers what the peer had at the
    /// time.
    pub(super) head: Arc<Signal<Watermark>>,
}

impl MeshTime {
    /// One reading for each node, however many addresses it has.
    fn readings(&self, pick: impl Fn(&Peer) -> Option<Reading>) -> Vec<Reading> {
        self.members.roster.read(|roster| {
            let peers = roster.peers.values();
            let by_node: BTreeMap<u32, Reading> =
                peers.filter_map(|peer| Some((peer.node?, pick(peer)?))).collect();
            by_node.into_values().collect()
        })
    }

    fn median(&self, own: Timestamp) -> Median {
        let now = self.host.now();
        let readings = self.readings(|peer| peer.readings.latest);
        Median::of(own, readings.iter().filter_map(|reading| reading.time_at(now)).collect())
    }

    /// This node's clock, or its peers' if they outvote it.
    pub fn now(&self) -> Timestamp {
        let own = self.host.wall_time();
        let time = self.median(own).correct(own);
        if time != own {
            Mark::ClockOutvoted.hit();
        }
        time
    }

    /// The readings heard since `since`, if they come from enough peers to make a majority.
    fn majority(&self, since: Instant) -> Option<Majority> {
        let progress = self.head.get().progress;
        let now = self.host.now();
        let is_recent = |reading: &Reading| {
            reading.heard >= since && now.since(reading.heard) < self.config.patience
        };
        let readings = self.readings(|peer| peer.readings.caught_up(&progress).filter(is_recent));
        let members = 1 + self.members.roster.read(|roster| roster.size());
        let size = members / 2 + 1;
        (1 + readings.len() >= size).then_some(Majority { size, readings })
    }

    /// The latest time that a majority's clocks have shown while they knew of no change that this
    /// node lacks. Points expire by it. `None` while this node is out of touch with a majority.
    pub fn agreed_time(&self) -> Option<Timestamp> {
        let Majority { size, readings } = self.majority(Instant::default())?;
        let times = readings.iter().filter_map(|reading| reading.time);
        reached_by(size, times.chain([self.host.wall_time()]).collect())
    }

    /// The time by which new points are judged too old. It is up to a heartbeat ahead of the agreed time,
    /// because that is up to a heartbeat old and a point that is about to expire should not be accepted.
    pub fn time_for_admission(&self) -> Option<Timestamp> {
        let agreed = self.agreed_time()?;
        Some(self.now().clamp(agreed, later_by(agreed, self.config.heartbeat)))
    }

    /// Checks that this node's clock can be trusted to stamp a removal. A removal deletes everything with an
    /// earlier stamp, so with a clock that is ahead it would delete writes that other nodes have yet to make.
    fn check_clock(&self) -> Result<(), String> {
        let own = self.host.wall_time();
        if let Some(apart) = self.median(own).dispute() {
            return Err(format!(
                "the clocks of this node and its peers are {} s apart, and no majority says which \
                 is right; set them",
                apart.as_secs()
            ));
        }
        if self.readings(|peer| peer.readings.latest).is_empty()
            && let Some(known) = self.members.last_announcement_by_a_peer()
            && own > later_by(known, UNCHECKED_MAX)
        {
            return Err(format!(
                "this node has reached no peer since it started, and its clock is {} s past the \
                 last start of one; start a peer, or remove those that are gone for good with \
                 remove_mesh_node",
                distance(own, known).as_secs()
            ));
        }
        Ok(())
    }

    pub(super) async fn confirm_clock(&self) -> Result<(), SeriesError> {
        self.confirm(self.config.heartbeat, || self.check_clock()).await.map_err(refuse_removal)
    }

    /// Refuses a removal whose stamp is far in the future while a peer is away.
    ///
    /// The stamp must be later than all that this node has merged, and some of that may have been stamped by
    /// a clock that was ahead. The removal would then also delete what the absent peer writes afterwards.
    pub(super) fn check_removal_stamp(&self, stamp: Stamp) -> Result<(), SeriesError> {
        let time = self.now();
        if stamp.time() <= later_by(time, TOLERANCE) {
            return Ok(());
        }
        let heard_since = self.host.now().0.saturating_sub(2 * self.config.heartbeat);
        let is_away = |peer: &Peer| peer.readings.latest.is_none_or(|it| it.heard.0 < heard_since);
        let away = self.members.roster.read(|roster| {
            roster.peers.iter().find(|(_, peer)| is_away(peer)).map(|(address, _)| address.clone())
        });
        away.map_or(Ok(()), |address| {
            Err(refuse_removal(format!(
                "a wrong clock has put the stamps {} s ahead, so this would also remove later \
                 writes on {address}, which is away; wait for that node, or remove it with \
                 remove_mesh_node",
                distance(stamp.time(), time).as_secs()
            )))
        })
    }

    /// Checks that this node is up to date with a majority of the mesh. It is for a statement that sets a
    /// retention policy only because of what this node knows: that a database or a policy does not exist, or
    /// how long a policy is.
    pub async fn confirm_up_to_date(&self) -> Result<(), SeriesError> {
        // Count only reports that arrive after the statement. If this process was paused, earlier ones may be
        // long out of date.
        let since = self.host.now() + BACKLOG_MAX;
        let active = || self.members.roster.read(|roster| roster.active(self.host.now()));
        let has_heard_all = || self.majority(since).filter(|it| it.readings.len() >= active());
        let patience = 2 * self.config.heartbeat;
        let _the_majority_will_do =
            self.confirm(patience, || has_heard_all().map(drop).ok_or(())).await;
        let check = || match self.majority(since) {
            Some(_) => Ok(()),
            None => Err(SeriesError::Unsure(format!(
                "this node {} of the mesh, where the policy may be another; try again, or create it \
                 with DURATION INF and give the duration in ALTER RETENTION POLICY",
                Notice::NoMajority
            ))),
        };
        check()?;
        self.confirm_clock().await
    }

    /// Polls `check` until it passes or `limit` is over, because a node that has just started needs a moment
    /// to hear from its peers.
    async fn confirm<E>(
        &self,
        limit: Duration,
        check: impl Fn() -> Result<(), E>,
    ) -> Result<(), E> {
        let deadline = self.host.now() + limit;
        while check().is_err() && self.host.now() < deadline {
            self.host.sleep(POLL_INTERVAL).await;
        }
        check()
    }
}

fn refuse_removal(cause: String) -> SeriesError {
    Mark::RemovalRefused.hit();
    SeriesError::Unsure(format!("{}: {cause}", Notice::ClockInDoubt))
}
