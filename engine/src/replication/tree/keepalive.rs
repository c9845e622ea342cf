//! Talking to metadbs: telling them where this node is, and learning what the nodes below it need.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::protocol::{
    Advice, Keepalive, MetadbAnswer, MetadbRequest, NodeName, NodeState, Profile, TreeRequest,
};
use super::{Tree, UpstreamState};
use crate::config::{Config, NamedCluster, TreeConfig};
use crate::host::{Address, Instant};
use crate::log::{Holds, Position};
use crate::replication::peer::{PeerError, Service};

/// One metadb, as seen from a node that reports to it.
pub(super) struct MetadbClient {
    pub name: String,
    /// `None` stands for this node itself.
    members: Vec<Option<Address>>,
    kind: MetadbKind,
    /// The member that answered last.
    preferred: AtomicUsize,
    is_disowned: AtomicBool,
    /// The name of its hold on the log.
    hold: String,
    /// The replicants that it last told this node to dial. An outage leaves them as they are.
    pub targets: Mutex<Vec<NodeName>>,
    pub error: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum MetadbKind {
    Named,
    /// The source, which is a metadb only if it is marked so.
    Source,
    Alternate,
}

impl MetadbClient {
    /// Each holds the whole log until it has answered.
    pub fn all(config: &Config, section: &TreeConfig, holds: &Holds) -> Vec<MetadbClient> {
        let remote = |NamedCluster { name, addresses }, kind| {
            (name, addresses.into_iter().map(Some).collect(), kind)
        };
        let own = config.name.clone().filter(|_| section.i_am_metadb.0).map(|name| {
            let remotes = config.standby().into_iter().flat_map(|cluster| &cluster.standby_remotes);
            let others = remotes.map(|remote| Some(remote.url.address.clone()));
            (name, [None].into_iter().chain(others).collect(), MetadbKind::Named)
        });
        let main = (section.metadb().map(|metadb| remote(metadb, MetadbKind::Named)))
            .or_else(|| section.source().map(|source| remote(source, MetadbKind::Source)))
            .or(own);
        let alternates = section.alternate_metadbs().into_iter();
        let all =
            main.into_iter().chain(alternates.map(|metadb| remote(metadb, MetadbKind::Alternate)));
        let describe = |(index, (name, members, kind))| {
            let hold = format!("metadb {index}");
            holds.set(&hold, Position::ZERO);
            MetadbClient {
                name,
                members,
                kind,
                preferred: Default::default(),
                is_disowned: Default::default(),
                hold,
                targets: Default::default(),
                error: Default::default(),
            }
        };
        all.enumerate().map(describe).collect()
    }

    /// False for a source that has said that it is none.
    pub fn is_metadb(&self) -> bool {
        !self.is_disowned.load(Ordering::Relaxed)
    }

    /// `own` is this node's host.
    pub fn hosts(&self, own: &str) -> String {
        let host =
            |member: &Option<Address>| member.as_ref().map_or(own.into(), Address::to_string);
        Vec::from_iter(self.members.iter().map(host)).join(",")
    }
}

/// Something that is done every so often.
struct Interval {
    every: Duration,
    due: Instant,
}

impl Interval {
    fn take(&mut self, now: Instant) -> bool {
        let is_due = now >= self.due;
        if is_due {
            self.due = now + self.every;
        }
        is_due
    }
}

impl Tree {
    /// The task that keeps in touch with one metadb. Chores that fall due together share a call.
    pub(super) async fn report_to(self: Arc<Tree>, index: usize) {
        let config = &self.config;
        let metadb = &self.metadbs[index];
        let mut chores = [
            config.keepalive_freq_sec,
            config.check_minlog_freq_sec,
            config.revsql_host_refresh_freq_sec,
        ]
        .map(|every| Interval { every: every.get(), due: self.host.now() });
        let mut reported = None;
        let mut in_touch_since = None;
        let mut floor = Position::ZERO;
        loop {
            let now = self.host.now();
            let standing = self.upstream.read(standing);
            let [is_keepalive, checks_floor, refreshes_targets] =
                chores.each_mut().map(|chore| chore.take(now));
            let is_keepalive = is_keepalive || reported != Some(standing);
            reported = Some(standing);
            let question = MetadbRequest::Consult { report: self.own_report(index), is_keepalive };
            let advice = match self.ask(metadb, question).await {
                Ok(Some(MetadbAnswer::Advice(advice))) => Ok(Some(advice)),
                Ok(Some(_)) => Err(format!("the metadb {} answers another question", metadb.name)),
                other => other.map(|_| None),
            };
            let error = advice.as_ref().err();
            if let Some(error) = error.filter(|error| metadb.error.lock().as_ref() != Some(error)) {
                tracing::warn!("{error}");
            }
            *metadb.error.lock() = error.cloned();
            match advice {
                Err(_) => in_touch_since = None,
                Ok(None) => self.store.holds().release(&metadb.hold),
                Ok(Some(advice)) => {
                    if checks_floor {
                        // A metadb that was away, or has lost its tables, has not yet heard from
                        // everybody. Until it can have, its word only lowers the hold.
                        let heard = advice.floor.unwrap_or(Position::MAX);
                        let is_informed =
                            now.since(*in_touch_since.get_or_insert(now)) >= self.silence();
                        floor = if is_informed { heard } else { floor.min(heard) };
                        self.store.holds().set(&metadb.hold, floor);
                    }
                    if refreshes_targets && *metadb.targets.lock() != advice.targets {
                        metadb.targets.lock().clone_from(&advice.targets);
                        self.targets_changed.update(|count| *count += 1);
                    }
                    if metadb.kind != MetadbKind::Alternate {
                        self.heed(&advice, standing.0);
                    }
                }
            }
            let next = chores.iter().map(|chore| chore.due).min().expect("there are chores");
            let changed = self.upstream.wait_until(|upstream| self::standing(upstream) != standing);
            self.host.timeout(next.since(self.host.now()), changed).await;
        }
    }

    /// `session` is the one with a parent that the metadb was told of.
    fn heed(&self, advice: &Advice, session: Option<u64>) {
        self.children.update(|children| children.fanout = Some(advice.fanout));
        self.upstream.update(|upstream| {
            upstream.waits = Some(advice.waits);
            if let Some(parent) = upstream.parent.as_mut().filter(|it| Some(it.session) == session)
            {
                parent.is_refused |= !advice.keeps_parent;
            }
        });
    }

    pub(super) fn own_report(&self, index: usize) -> Keepalive {
        let history = self.store.history();
        let upstream = self.upstream.get();
        let is_idle = upstream.is_stopped || history.check_failure().is_err();
        let state = match &upstream.parent {
            _ if is_idle => NodeState::Inactive,
            _ if self.source.is_none() => NodeState::Active,
            _ if !self.leadership.leads() => NodeState::Inactive,
            Some(parent) if parent.has_joined => NodeState::Active,
            _ => NodeState::Pending,
        };
        // Those who use an alternate metadb see this node as their source.
        let is_below = self.metadbs[index].kind != MetadbKind::Alternate;
        let membership = |group: &String| {
            let hosts = self.config.expand(group);
            (group.clone(), hosts.iter().any(|host| host.to_string() == self.me.host))
        };
        Keepalive {
            node: self.me.clone(),
            groups: self.config.host_groups.keys().map(membership).collect(),
            state,
            parent: upstream.parent.filter(|_| is_below).map(|parent| parent.name),
            profile: Profile {
                source: self.source.as_ref().filter(|_| is_below).map(|it| it.name.clone()),
                relays: self.source.as_ref().filter(|_| !is_below).map(|it| it.name.clone()),
                position: history.log.durable(),
                first_position: history.log.oldest(),
                fanout: self.config.fanout.map(u32::from),
                keepalive: Some(self.config.keepalive_freq_sec.get()),
                filter: history.filter.clone(),
            },
        }
    }

    /// Puts a question to whichever member leads. `None` if the source turns out to be no metadb.
    pub(super) async fn ask(
        &self,
        metadb: &MetadbClient,
        question: MetadbRequest,
    ) -> Result<Option<MetadbAnswer>, String> {
        let count = metadb.members.len();
        let first = metadb.preferred.load(Ordering::Relaxed);
        let mut reasons = Vec::new();
        for index in (0..count).map(|offset| (first + offset) % count) {
            let answer = match &metadb.members[index] {
                Some(address) => self.ask_at(address, &metadb.name, question.clone()).await,
                None => Ok(self.answer(&metadb.name, question.clone()).await),
            };
            let reason = match answer {
                Ok(MetadbAnswer::NotMetadb) if metadb.kind != MetadbKind::Source => {
                    "its config does not say i_am_metadb".to_owned()
                }
                Ok(MetadbAnswer::Unavailable(reason)) => reason,
                Err(error) => error.to_string(),
                Ok(answer) => {
                    metadb.preferred.store(index, Ordering::Relaxed);
                    let is_disowned = matches!(answer, MetadbAnswer::NotMetadb);
                    metadb.is_disowned.store(is_disowned, Ordering::Relaxed);
                    return Ok((!is_disowned).then_some(answer));
                }
            };
            let member =
                metadb.members[index].as_ref().map_or(self.me.host.clone(), Address::to_string);
            reasons.push(format!("{member}: {reason}"));
        }
        let what = if metadb.kind == MetadbKind::Source { "source" } else { "metadb" };
        Err(format!("the {what} {} is out of reach ({})", metadb.name, reasons.join("; ")))
    }

    async fn ask_at(
        &self,
        address: &Address,
        name: &str,
        question: MetadbRequest,
    ) -> Result<MetadbAnswer, PeerError> {
        let mut link = self.peers.dial(address, Service::Tree).await?.link;
        let request = TreeRequest::Ask { metadb: name.to_owned(), question: Box::new(question) };
        link.sender.send(&request).await?;
        link.receiver.expect().await
    }

    /// This node's answer as the metadb called `name`.
    pub(super) async fn answer(&self, name: &str, question: MetadbRequest) -> MetadbAnswer {
        let Some(metadb) = &self.metadb else { return MetadbAnswer::NotMetadb };
        if let Some(own) = self.name.as_ref().filter(|own| *own != name) {
            return MetadbAnswer::Unavailable(format!("its name is `{own}`"));
        }
        match self.host.timeout(self.peers.patience, metadb.answer(&self.me, question)).await {
            Some(Ok(answer)) => answer,
            Some(Err(error)) => MetadbAnswer::Unavailable(error.to_string()),
            None => MetadbAnswer::Unavailable(
                "its tables are locked, or its standbys are slow".to_owned(),
            ),
        }
    }
}

/// What a metadb should hear of at once: the session with a parent, whether that has brought this
/// node into its history, and whether replication is stopped.
fn standing(upstream: &UpstreamState) -> (Option<u64>, bool, bool) {
    let parent = upstream.parent.as_ref();
    (parent.map(|it| it.session), parent.is_some_and(|it| it.has_joined), upstream.is_stopped)
}
