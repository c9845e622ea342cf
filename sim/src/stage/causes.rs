//! Checks that every failure which a client meets has a cause, such as a fault. Without this check, a
//! statement that the engine no longer understood would silently test nothing, and a false report of damage
//! would pass.

use std::time::Duration;

use understudy::bounds::Bound;
use understudy::marks::Mark;
use understudy::notices::Notice;

use super::client::{OUTCOME_UNKNOWN, READ_ONLY, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::scenario::Topology;
use crate::story::{
    Access, Check, Code, Complaint, EventKind, Fault, Interval, Message, NodeId, Order, Role,
    Story, Trouble, Violation,
};

const PROMISE: &str = "a valid request fails only for a reason, and names it";

const LOCK_WAIT_TIMEOUT: u16 = 1205;
const INTERRUPTED: u16 = 1317;
const IN_DOUBT: u16 = 3024;
const IDLE_TOO_LONG: u16 = 4031;

/// How long a fault or a change of roles still explains failures after it has ended. In that time, sessions
/// must time out, peers must dial again and copies must catch up.
const RECOVERY: Duration = Duration::from_secs(20);
/// The largest factor by which a step can speed up a clock.
const FASTEST_CLOCK: u32 = 10;
const TINY_QUEUE: u64 = 16;

pub(super) fn check(story: &Story, topology: &Topology) -> Check {
    let unexplained = |complaint: &&Complaint| !Case { story, topology, complaint }.is_explained();
    let Some(complaint @ Complaint { node, ended, request, trouble, .. }) =
        story.complaints.iter().find(unexplained)
    else {
        return Ok(());
    };
    let evidence = format!("`{request:.200}` on {}: {trouble}", story.name(*node));
    Err(Violation::new(PROMISE, evidence, *ended).telling(complaint.tell(story)))
}

struct Case<'a> {
    story: &'a Story,
    topology: &'a Topology,
    complaint: &'a Complaint,
}

impl Case<'_> {
    fn is_explained(&self) -> bool {
        let &Complaint { node, started, ended, .. } = self.complaint;
        let is_flipped = |node| self.story.was_flipped(node, ended);
        match &self.complaint.trouble {
            // A node's status can also report damage on a peer. So can a write that is refused for lack of
            // a quorum.
            Trouble::Status(message) => {
                !message.says(Notice::Damage) || self.story.nodes().any(is_flipped)
            }
            Trouble::Error(message) if message.says(Notice::Damage) => {
                let is_relayed = message.code == Some(Code::Mysql(READ_ONLY));
                is_flipped(node) || is_relayed && self.story.nodes().any(is_flipped)
            }
            // "A statement or a snapshot that is open on the server at that moment may fail."
            Trouble::Error(message) if message.says(Notice::WentBack) => {
                self.story.may_have_hit(node, &[Mark::TailKept], self.since(started))
            }
            Trouble::Error(message) => {
                self.explains(message)
                    || self.disk_explains(message)
                    || self.story.file_limit_explains(node, &(started..=ended), message)
            }
            Trouble::Disconnected { worked } => {
                self.may_end_sessions(&(*worked..=ended)) || self.held_a_lock_idly(*worked)
            }
            Trouble::TimedOut => self.cluster_was_upset(started),
        }
    }

    fn explains(&self, message: &Message) -> bool {
        let &Complaint { node, started, ended, .. } = self.complaint;
        let config = &self.topology[node];
        match message.code {
            // The workload's checkers judge whether the database or table should exist.
            Some(Code::Mysql(UNKNOWN_DATABASE | UNKNOWN_TABLE)) => true,
            Some(Code::Mysql(LOCK_WAIT_TIMEOUT)) => {
                self.lasted(ended - started, config.behavior.lock_wait_timeout())
            }
            Some(Code::Mysql(INTERRUPTED)) => self.may_end_sessions(&(started..=ended)),
            Some(Code::Mysql(IN_DOUBT)) if message.says(Notice::Unconfirmed) => {
                let cluster = self.story.among(&self.topology.cluster_of(node));
                !cluster.is_voter(node, started) || self.cluster_was_upset(started)
            }
            Some(Code::Mysql(OUTCOME_UNKNOWN | IN_DOUBT | IDLE_TOO_LONG)) => {
                self.cluster_was_upset(started)
            }
            Some(Code::Mysql(READ_ONLY)) => !self.takes_writes() || self.cluster_was_upset(started),
            Some(Code::Http(_)) => self.mesh_explains(message),
            _ => false,
        }
    }

    fn mesh_explains(&self, message: &Message) -> bool {
        let &Complaint { node, started, ended, .. } = self.complaint;
        let is_departure =
            |order: &Order| matches!(order, Order::DrainMeshNode | Order::RemoveMeshNode(_));
        let mut calls = self.story.calls().filter(|(_, call)| call.started <= ended);
        let someone_left = calls.any(|(_, call)| call.orders.iter().any(is_departure));
        let is_refusal = message.code == Some(Code::Http(503))
            || message.says(Notice::ReadOnly)
            || message.says(Notice::Stopping);
        let lacks_peers = message.says(Notice::OutcomeUnknown) || message.says(Notice::NoMajority);
        let doubts_clock = message.says(Notice::ClockInDoubt);
        // The workload's few writers can fill the queue only if it is tiny.
        let has_tiny_queue = Bound::MeshQueueBytes.is_small()
            || self.topology[node]
                .cluster
                .replicate_receiver_queue_depth
                .is_some_and(|it| it < TINY_QUEUE);
        is_refusal && (someone_left || self.story.was_disturbed(node, &self.since(started)))
            || message.says(Notice::QueueFull) && has_tiny_queue
            || lacks_peers && (someone_left || self.cluster_was_upset(started))
            || doubts_clock && self.story.nodes().any(|any| self.story.has_wrong_clock(any, ended))
    }

    /// Whether a disk fault explains the error. `docs/guarantees.md` says: "After a failed write or sync, a
    /// full disk included, a node refuses writes until it is restarted. It still serves reads."
    fn disk_explains(&self, message: &Message) -> bool {
        let &Complaint { node, started, ended, access, .. } = self.complaint;
        let during = started..=ended;
        let is_failing = self.story.faults(node, &during).any(|fault| fault == Fault::DiskErrors);
        message.blames_disk
            && (is_failing || access != Access::Read && self.story.may_be_halted(node, &during))
    }

    fn takes_writes(&self) -> bool {
        let &Complaint { node, started, .. } = self.complaint;
        let config = &self.topology[node];
        let has_role = config.standby_remotes().next().is_some();
        !config.behavior.read_only
            && config.replicates().is_none()
            && config.masters().next().is_none()
            && (!has_role || self.story.was_primary(node, started))
    }

    /// Whether the node had a reason to close connections in the interval. "A call that changes the role
    /// ends every other connection", and so does the end of the process.
    fn may_end_sessions(&self, during: &Interval) -> bool {
        let story = self.story;
        let node = self.complaint.node;
        // A node closes its connections before it announces its new role or answers the call, so the event
        // may be recorded later than the client's failure.
        let until = *during.end() + RECOVERY;
        let ends_them = |what: &EventKind, time: Duration| match what {
            EventKind::Standing(_) => (*during.start()..=until).contains(&time),
            EventKind::Call(call) => call.started <= *during.end() && time >= *during.start(),
            _ => false,
        };
        story.was_disturbed(node, &self.since(*during.start()))
            || story.of(node).any(|event| ends_them(&event.what, event.time))
    }

    /// Whether the client may have held the write lock idly for too long. `docs/sql.md` says that if "the
    /// holder sends nothing … it is rolled back and disconnected."
    fn held_a_lock_idly(&self, worked: Duration) -> bool {
        let &Complaint { node, ended, access, .. } = self.complaint;
        matches!(access, Access::Write(_))
            && self.lasted(ended - worked, self.topology[node].behavior.idle_lock_timeout())
    }

    /// Whether the node's clock, which may run fast, can have counted `limit` during the true duration
    /// `time`.
    fn lasted(&self, time: Duration, limit: Duration) -> bool {
        let is_wrong = self.story.has_wrong_clock(self.complaint.node, self.complaint.ended);
        time * if is_wrong { FASTEST_CLOCK } else { 1 } >= limit
    }

    fn since(&self, started: Duration) -> Interval {
        started.saturating_sub(RECOVERY)..=self.complaint.ended
    }

    /// Whether the node's cluster or mesh had a reason to fail a request. That is so if a member was under
    /// a fault, if one recently had a fault, a change of role or an operator's call, or if the members
    /// disagreed on their roles.
    fn cluster_was_upset(&self, started: Duration) -> bool {
        let story = self.story;
        let node = self.complaint.node;
        let during = self.since(started);
        let members = match self.topology[node].is_in_mesh() {
            true => self.topology.mesh(),
            false => self.topology.cluster_of(node),
        };
        let is_upset = |member: &NodeId| {
            let is_news = |what: &EventKind, time: Duration| match what {
                EventKind::Standing(_) => during.contains(&time),
                EventKind::Call(call) => call.started <= *during.end() && time >= *during.start(),
                _ => false,
            };
            story.was_disturbed(*member, &during)
                || story.has_wrong_clock(*member, *during.end())
                || story.of(*member).any(|event| is_news(&event.what, event.time))
        };
        let standings = members.iter().filter_map(|member| {
            story.standings(*member).take_while(|(at, _)| *at <= started).last()
        });
        let standings: Vec<_> = standings.map(|(_, standing)| standing).collect();
        let count = |role| standings.iter().filter(|standing| standing.role == role).count();
        let agree = count(Role::Primary) == 1
            && count(Role::Broken) == 0
            && standings.iter().all(|standing| standing.epoch == standings[0].epoch);
        members.iter().any(is_upset) || !standings.is_empty() && !agree
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::NodeConfig;
    use crate::story::{Harm, IO_ERROR};

    /// Whether `events` explain a request that fails after one second, on a single server that started a
    /// minute earlier.
    fn is_explained(events: &[(u64, EventKind)], access: Access, trouble: Trouble) -> bool {
        let events = [(0, EventKind::Started)].into_iter().chain(events.iter().cloned());
        let mut story = Story::made_of(events.map(|(second, what)| (second, 0, what)));
        let started = Duration::from_secs(60);
        let ended = Duration::from_secs(61);
        let request = String::new();
        story.complaints = vec![Complaint {
            node: NodeId(0),
            started,
            ended,
            client: String::new(),
            request,
            access,
            trouble,
        }]
        .into();
        check(&story, &Topology { nodes: vec![NodeConfig::default()] }).is_ok()
    }

    fn error(code: u16, text: &str) -> Trouble {
        Trouble::Error(Message::coded(Code::Mysql(code), text))
    }

    #[test]
    fn a_disk_error_explains_refused_writes_until_a_restart_and_no_read() {
        let failed = (1, EventKind::DiskHarmed(Harm::Errors));
        let restarted = [failed.clone(), (2, EventKind::Down), (3, EventKind::Started)];
        assert!(is_explained(
            std::slice::from_ref(&failed),
            Access::Write(0),
            error(1105, IO_ERROR)
        ));
        assert!(!is_explained(std::slice::from_ref(&failed), Access::Read, error(1105, IO_ERROR)));
        assert!(!is_explained(&[failed], Access::Write(0), error(1064, "syntax error")));
        assert!(!is_explained(&restarted, Access::Write(0), error(1105, IO_ERROR)));
    }

    #[test]
    fn a_limit_on_files_explains_only_its_own_error_and_only_while_it_lasts() {
        let limited =
            (1, EventKind::Fault { step: 0, kind: Fault::FileLimit, text: String::new() });
        let events = [limited, (59, EventKind::Mended { step: 0 })];
        let lack = || error(1105, &rustix::io::Errno::MFILE.to_string());
        assert!(is_explained(&events[..1], Access::Write(0), lack()));
        assert!(!is_explained(&events[..1], Access::Write(0), error(1105, IO_ERROR)));
        assert!(!is_explained(&events, Access::Write(0), lack()));
    }

    #[test]
    fn damage_needs_a_flipped_bit_and_must_be_named() {
        let flipped = [(1, EventKind::DiskHarmed(Harm::FlippedBit))];
        let damage = Notice::Damage.to_string();
        assert!(is_explained(&flipped, Access::Read, error(1105, &damage)));
        assert!(!is_explained(&flipped, Access::Read, error(1105, "malformed")));
        assert!(!is_explained(&[], Access::Other, Trouble::Status(damage.into())));
    }

    #[test]
    fn a_healthy_server_keeps_its_clients_and_takes_their_writes() {
        let worked = Duration::from_secs(59);
        let ordinary =
            [OUTCOME_UNKNOWN, READ_ONLY, INTERRUPTED, IN_DOUBT].map(|code| error(code, ""));
        for trouble in
            ordinary.into_iter().chain([Trouble::TimedOut, Trouble::Disconnected { worked }])
        {
            assert!(!is_explained(&[], Access::Write(0), trouble.clone()), "{trouble}");
            assert!(is_explained(&[(61, EventKind::Down)], Access::Write(0), trouble));
        }
        assert!(!is_explained(&[], Access::Write(0), error(LOCK_WAIT_TIMEOUT, "")));
    }
}
