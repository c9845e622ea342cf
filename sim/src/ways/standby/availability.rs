//! A client that checks that a cluster with automatic failover takes writes in bounded time whenever a
//! majority of its voters is well and connected, however long the faults of the other members last.

use std::cell::RefCell;
use std::time::Duration;

use super::outlook::Outlook;
use crate::stage::{Client, Stage, WakeReason};
use crate::story::{Answer, Check, EventKind, Fault, Interval, NodeId, Story, Violation, seconds};

const PROMISE: &str = "a connected majority of voters takes writes in bounded time";

const CLIENT: &str = "probe";
const INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(1);
/// The client tries for this long before the limit.
const PROBING: Duration = Duration::from_secs(2);
/// The client has a database of its own, so that no other client's lock holds it up.
const WRITES: [&str; 2] = ["CREATE DATABASE IF NOT EXISTS pulse", "DROP DATABASE IF EXISTS pulse"];
/// The part of the limit that depends on no config.
const LEEWAY: Duration = Duration::from_secs(6);
/// A primary resigns once its disk has hung for 7 seconds.
const HANG_NOTICED: Duration = Duration::from_secs(10);
/// "A primary that is told to step down holds elections off for five times `timeout_ms`."
const HOLD_OFF_TIMEOUTS: u32 = 5;

pub(super) struct AvailabilityProbe<'a> {
    stage: &'a Stage<'a>,
    members: &'a [NodeId],
    /// The periods in which the faults did not change, a majority was well, and the last try to write failed.
    outages: RefCell<Vec<Interval>>,
}

impl<'a> AvailabilityProbe<'a> {
    pub fn new(stage: &'a Stage<'a>, members: &'a [NodeId]) -> AvailabilityProbe<'a> {
        AvailabilityProbe { stage, members, outages: RefCell::default() }
    }

    /// Gets one write through in each period that is long enough and in which the faults do not change.
    pub async fn keep_probing(&self) {
        let stage = self.stage;
        let mut client = stage.client(PATIENCE).named(CLIENT);
        let mut judged = None;
        while stage.rest(INTERVAL).await != WakeReason::Over {
            let since = self.last_change();
            let deadline = since + self.limit();
            let started = stage.world.now();
            if judged == Some(since) || started + PROBING < deadline {
                continue;
            }
            // A primary that limps may resign and be elected again, so the promise is weighed twice.
            let is_promised = || Outlook::new(stage, self.members).promises_writes();
            if !is_promised() || self.write(&mut client).await || !is_promised() {
                judged = Some(since);
            } else if started >= deadline && self.last_change() == since {
                judged = Some(since);
                self.outages.borrow_mut().push(since..=stage.world.now());
            }
        }
    }

    /// Judges the outages only now, since an operator's call is in the story only once it has ended.
    pub fn check(&self, story: &Story) -> Check {
        let hold_off = HOLD_OFF_TIMEOUTS * self.failover_timeout();
        let is_unordered = |outage: &&Interval| {
            !story.orders().any(|(end, call, _)| {
                self.members.contains(&end.node)
                    && call.started <= *outage.end()
                    && (end.time + hold_off >= *outage.start()
                        || matches!(call.answer, Answer::Silence(_)))
            })
        };
        let outages = self.outages.borrow();
        let Some(outage) = outages.iter().find(is_unordered) else { return Ok(()) };
        let evidence = format!(
            "no member takes a write, though a majority has been well and connected since {}",
            seconds(*outage.start())
        );
        let tries =
            story.complaints.iter().filter(|it| it.client == CLIENT && it.ended <= *outage.end());
        let last_tries = Vec::from_iter(tries.rev().take(self.members.len()));
        Err(Violation::new(PROMISE, evidence, *outage.end())
            .telling(last_tries.iter().flat_map(|it| it.tell(story))))
    }

    async fn write(&self, client: &mut Client<'_>) -> bool {
        for &node in self.members.iter().filter(|node| self.stage.world.is_running(**node)) {
            // A change of role may have closed the connection of an earlier try.
            client.hang_up(node);
            if client.query(node, WRITES[0]).await.is_ok()
                && client.query(node, WRITES[1]).await.is_ok()
            {
                return true;
            }
        }
        false
    }

    /// When a member last started or went down, or a fault last began or ended. A partition may be recorded
    /// for a node outside the cluster.
    fn last_change(&self) -> Duration {
        let is_change = |what: &EventKind| {
            use EventKind::*;
            matches!(what, Fault { .. } | Mended { .. } | Started | Down | WriteFailed(_))
        };
        let last =
            |story: &Story| story.events.iter().rfind(|it| is_change(&it.what)).map(|it| it.time);
        self.stage.recorder.read(last).unwrap_or_default()
    }

    fn failover_timeout(&self) -> Duration {
        let configs = self.members.iter().flat_map(|node| self.stage.topology[*node].versions());
        configs.map(|config| config.cluster.failover.timeout()).max().unwrap_or_default()
    }

    fn limit(&self) -> Duration {
        let stage = self.stage;
        let now = stage.world.now();
        let peer_timeout = self.members.iter().map(|it| stage.topology[*it].peer_timeout()).max();
        let has_slow_disk = stage.recorder.read(|story| {
            let mut faults = self
                .members
                .iter()
                .flat_map(|node| Vec::from_iter(story.faults(*node, &(now..=now))));
            faults.any(|fault| matches!(fault, Fault::SlowDisk(_)))
        });
        let hang = if has_slow_disk { HANG_NOTICED } else { Duration::ZERO };
        3 * self.failover_timeout() + peer_timeout.unwrap_or_default() + LEEWAY + hang
    }
}
