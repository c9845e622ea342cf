//! A monitor that compares the answers of the health routes with the true state of the nodes.

use std::time::Duration;

use super::{Client, Stage, WakeReason};
use crate::client::{self, Caller};
use crate::scenario::Span;
use crate::story::{EventKind, Fault, Interval, NodeId, Role, seconds};
use crate::world::simulated::CLOCK_SKEW;

const PROMISE: &str = "a node that says it is well is so";

const INTERVAL: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_millis(500);
/// The health routes must report a hung disk, or the loss of every standby, within this long.
const NOTICE: Duration = Duration::from_secs(10);
const MAX_LAG: Duration = Duration::from_secs(1);

/// The log position that the cluster's only primary showed at some time.
#[derive(Clone, Copy)]
struct PrimaryObservation {
    primary: NodeId,
    time: Duration,
    position: u64,
}

impl<'a> Stage<'a> {
    /// Checks the health routes until the timeline ends. Each round checks one node, so that a large tree
    /// costs no more than a pair.
    pub(super) async fn monitor(&'a self, writable: &[NodeId]) {
        let mut client = self.client(PATIENCE).named("monitor");
        let mut observation = None::<PrimaryObservation>;
        let source = self.topology[writable[0]].name.as_deref();
        let is_copy = |node: &NodeId| {
            writable.contains(node)
                || source.is_some() && self.topology[*node].replicates() == source
        };
        let watched = Vec::from_iter(self.nodes().filter(is_copy));
        if self.topology[writable[0]].is_in_mesh() {
            return;
        }
        for &node in watched.iter().cycle() {
            if self.rest(INTERVAL).await == WakeReason::Over {
                return;
            }
            self.check_disk(node).await;
            self.check_quorum(&mut client, node).await;
            if let Some(earlier) = observation {
                self.check_lag(&mut client, node, earlier, writable).await;
            }
            observation = self.observe_primary(&mut client, writable).await;
        }
    }

    async fn says_ok(&self, node: NodeId, route: &str) -> bool {
        let line = format!("GET {route}");
        let asked = client::request_as(
            self.world,
            node,
            Caller::Named("monitor"),
            &line,
            &[],
            "",
            PATIENCE,
        );
        asked.await.is_ok_and(|response| response.status == 200)
    }

    fn report_false_ok(&self, node: NodeId, route: &str, truth: String) {
        let evidence = format!("{route} is 200 on {}, but {truth}", self.name(node));
        self.violate_by_reply(
            PROMISE,
            evidence,
            node,
            format!("monitor gets 200 for `GET {route}`"),
        );
    }

    /// The interval of the last [`NOTICE`], if the node was up for all of it and its clock is right.
    fn steady(&self, node: NodeId) -> Option<Interval> {
        let now = self.world.now();
        let during = now.checked_sub(NOTICE)?..=now;
        let is_steady =
            self.recorder.read(|it| it.was_up(node, &during) && !it.has_wrong_clock(node, now));
        is_steady.then_some(during)
    }

    async fn check_disk(&self, node: NodeId) {
        let hangs = || {
            let Some(during) = self.steady(node) else { return false };
            self.recorder.read(|story| {
                let began = story.of(node).rev().find_map(|event| match event.what {
                    EventKind::Fault { kind: Fault::SlowDisk(latency), .. } => {
                        Some((event.time, latency))
                    }
                    _ => None,
                });
                let now = *during.end()..=*during.end();
                // A slow job takes at least half of `latency`. Once the first job has finished, the next
                // may not be late yet, so the disk certainly hangs only until then.
                began.is_some_and(|(time, latency)| {
                    time < *during.start() && *during.end() < time + latency / 2
                }) && story.faults(node, &now).any(|fault| matches!(fault, Fault::SlowDisk(_)))
                    && story.faults(node, &during).count() == 1
            })
        };
        if hangs() && self.says_ok(node, "/health").await && hangs() {
            self.report_false_ok(
                node,
                "/health",
                format!("its disk has hung for over {}", Span(NOTICE)),
            );
        }
    }

    async fn check_quorum(&self, client: &mut Client<'_>, node: NodeId) {
        let others =
            Vec::from_iter(self.topology.cluster_of(node).into_iter().filter(|it| *it != node));
        let is_deserted = || {
            let Some(during) = self.steady(node) else { return false };
            self.recorder.read(|story| {
                let has_stayed_down = |other: &NodeId| {
                    let last = story.of(*other).rfind(|it| !matches!(it.what, EventKind::Call(_)));
                    !self.world.is_running(*other)
                        && last.is_some_and(|it| it.time < *during.start())
                };
                let is_quiet = story.of(node).all(|event| event.time < *during.start());
                is_quiet
                    && !story.was_disturbed(node, &during)
                    && others.iter().all(has_stayed_down)
            })
        };
        if others.is_empty() || 2 * self.topology[node].peer_timeout() > NOTICE || !is_deserted() {
            return;
        }
        let policy = "SELECT @@cluster_ack_mode, @@cluster_alone, @@cluster_ack_all_timeout_secs";
        let needs_quorum = |cells: Vec<String>| cells == ["sync_quorum", "0", "0"];
        // An operator may change the policy between the two requests, so it is read again afterwards.
        if client.cells(node, policy).await.is_ok_and(needs_quorum)
            && self.says_ok(node, "/health/primary").await
            && client.cells(node, policy).await.is_ok_and(needs_quorum)
            && is_deserted()
        {
            self.report_false_ok(
                node,
                "/health/primary",
                "all of its standbys are down".to_owned(),
            );
        }
    }

    async fn observe_primary(
        &self,
        client: &mut Client<'_>,
        writable: &[NodeId],
    ) -> Option<PrimaryObservation> {
        let primary = self.recorder.read(|story| {
            let leads = |node: &&NodeId| {
                story.standings(**node).last().is_none_or(|(_, it)| it.role == Role::Primary)
            };
            let mut primaries = writable.iter().filter(leads);
            primaries.next().copied().filter(|_| primaries.next().is_none())
        })?;
        let position = client.log_position(primary).await.ok()?;
        Some(PrimaryObservation { primary, time: self.world.now(), position })
    }

    async fn check_lag(
        &self,
        client: &mut Client<'_>,
        node: NodeId,
        seen: PrimaryObservation,
        writable: &[NodeId],
    ) {
        let route = format!("/health/replica?max_lag_secs={}", MAX_LAG.as_secs());
        if node == seen.primary
            || self.world.now() < seen.time + MAX_LAG + 2 * CLOCK_SKEW
            || !self.says_ok(node, &route).await
        {
            return;
        }
        let Ok(position) = client.log_position(node).await else { return };
        // A failover or a lost disk may have put other records at that position.
        let has_one_history = self.recorder.read(|story| {
            let is_news = |what: &EventKind| {
                matches!(what, EventKind::Standing(_) | EventKind::DiskHarmed(_) | EventKind::Down)
            };
            let mut recent = story.events.iter().filter(|event| event.time + NOTICE > seen.time);
            !recent.any(|it| is_news(&it.what) && (it.node == node || writable.contains(&it.node)))
                && [node, seen.primary]
                    .iter()
                    .all(|it| !story.has_wrong_clock(*it, self.world.now()))
        });
        if has_one_history && position < seen.position {
            let primary = self.name(seen.primary);
            let age = seconds(self.world.now() - seen.time);
            let truth = format!(
                "it is at position {position}, and {primary} showed position {} already {age} ago",
                seen.position
            );
            self.report_false_ok(node, &route, truth);
        }
    }
}
