//! Talking to metadbs: telling them where this node is, and learning what the nodes below it need.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::children::Children;
use super::metadb::Metadb;
use super::node::{TreeNode, UpstreamState};
use super::protocol::{
    Advice, Keepalive, MetadbAnswer, MetadbRequest, NodeName, NodeState, Profile, Registration,
    TreeRequest,
};
use crate::config::{Config, NamedCluster, TreeConfig};
use crate::host::{Address, Instant, Signal};
use crate::log::{Holds, Position};
use crate::replication::peer::{PeerError, Service};

/// One metadb, as seen from a node that reports to it.
pub(super) struct MetadbClient {
    pub name: String,
    /// The addresses of the metadb's members. `None` stands for this node itself.
    members: Vec<Option<Address>>,
    kind: MetadbKind,
    /// The member that answered last.
    preferred: AtomicUsize,
    is_not_metadb: AtomicBool,
    /// The name of this metadb's hold on the log.
    hold: String,
    /// The replicants that the metadb last told this node to dial. They are kept while the metadb is
    /// unreachable.
    pub targets: Mutex<Vec<NodeName>>,
    pub error: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum MetadbKind {
    Named,
    /// The replicant's source, which is a metadb only if its config says `i_am_metadb`.
    Source,
    Alternate,
}

impl MetadbClient {
    /// Creates a client for each metadb in the config. Each client holds the whole log until its metadb has
    /// answered.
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
                is_not_metadb: Default::default(),
                hold,
                targets: Default::default(),
                error: Default::default(),
            }
        };
        all.enumerate().map(describe).collect()
    }

    /// False if this client talks to the source, and the source has answered that it is not a metadb.
    pub fn is_metadb(&self) -> bool {
        !self.is_not_metadb.load(Ordering::Relaxed)
    }

    /// The members' addresses, separated by commas. `own` is this node's host.
    pub fn hosts(&self, own: &str) -> String {
        let host =
            |member: &Option<Address>| member.as_ref().map_or(own.into(), Address::to_string);
        Vec::from_iter(self.members.iter().map(host)).join(",")
    }
}

pub(super) struct Candidates {
    pub nodes: Vec<NodeName>,
    /// Whether there is no metadb, so that `nodes` are the source's hosts from the config.
    pub is_direct: bool,
}

/// The schedule of a periodic job.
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

/// The metadbs that this node reports to, and its own tables if it is one.
pub(super) struct Metadbs {
    node: Arc<TreeNode>,
    children: Arc<Children>,
    /// `Some` if the config marks this node as a metadb.
    pub own: Option<Metadb>,
    /// A client for each metadb. A replicant registers with the first.
    pub clients: Vec<MetadbClient>,
    /// Incremented whenever a metadb changes the list of replicants for this node to dial.
    pub targets_changed: Signal<u64>,
}

impl Metadbs {
    pub fn new(config: &Config, node: Arc<TreeNode>, children: Arc<Children>) -> Metadbs {
        let TreeNode { host, config: section, store, leadership, .. } = &*node;
        let own = section.i_am_metadb.0.then(|| Metadb::new(host, section, store, leadership));
        let clients = MetadbClient::all(config, section, store.holds());
        Metadbs { node, children, own, clients, targets_changed: Signal::default() }
    }

    /// The task that reports to one metadb. Intervals that fall due together share one call.
    pub(super) async fn report_to(self: Arc<Metadbs>, index: usize) {
        let config = &self.node.config;
        let metadb = &self.clients[index];
        let mut intervals = [
            config.keepalive_freq_sec,
            config.check_minlog_freq_sec,
            config.revsql_host_refresh_freq_sec,
        ]
        .map(|every| Interval { every: every.get(), due: self.node.host.now() });
        let mut reported = None;
        let mut in_touch_since = None;
        let mut floor = Position::ZERO;
        loop {
            let now = self.node.host.now();
            let standing = self.node.upstream.read(standing);
            let [is_keepalive, checks_floor, refreshes_targets] =
                intervals.each_mut().map(|interval| interval.take(now));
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
                Ok(None) => self.node.store.holds().release(&metadb.hold),
                Ok(Some(advice)) => {
                    if checks_floor {
                        // A metadb that was unreachable, or has lost its tables, has not yet heard from every
                        // node. Until it has had time to, its answer may lower the hold but not raise it.
                        let heard = advice.floor.unwrap_or(Position::MAX);
                        let is_informed =
                            now.since(*in_touch_since.get_or_insert(now)) >= self.node.silence();
                        floor = if is_informed { heard } else { floor.min(heard) };
                        self.node.store.holds().set(&metadb.hold, floor);
                    }
                    if refreshes_targets && *metadb.targets.lock() != advice.targets {
                        metadb.targets.lock().clone_from(&advice.targets);
                        self.targets_changed.update(|count| *count += 1);
                    }
                    if metadb.kind != MetadbKind::Alternate {
                        self.follow_advice(&advice, standing.0);
                    }
                }
            }
            let next =
                intervals.iter().map(|interval| interval.due).min().expect("there are three");
            let changed =
                self.node.upstream.wait_until(|upstream| self::standing(upstream) != standing);
            self.node.host.timeout(next.since(self.node.host.now()), changed).await;
        }
    }

    /// Acts on a metadb's advice. `session` is the session with a parent that the metadb was told about, so
    /// that a refusal does not hit a later parent.
    fn follow_advice(&self, advice: &Advice, session: Option<u64>) {
        self.children.table.update(|children| children.fanout = Some(advice.fanout));
        self.node.upstream.update(|upstream| {
            upstream.waits = Some(advice.waits);
            if let Some(parent) = upstream.parent.as_mut().filter(|it| Some(it.session) == session)
            {
                parent.is_refused |= !advice.keeps_parent;
            }
        });
    }

    pub(super) fn own_report(&self, index: usize) -> Keepalive {
        let history = self.node.store.history();
        let upstream = self.node.upstream.get();
        let is_idle = upstream.is_stopped || history.check_failure().is_err();
        let state = match &upstream.parent {
            _ if is_idle => NodeState::Inactive,
            _ if self.node.source.is_none() => NodeState::Active,
            _ if !self.node.leadership.leads() => NodeState::Inactive,
            Some(parent) if parent.has_joined => NodeState::Active,
            _ => NodeState::Pending,
        };
        // Replicants that use an alternate metadb see this node as their source, so it reports no parent
        // there.
        let is_below = self.clients[index].kind != MetadbKind::Alternate;
        let membership = |group: &String| {
            let hosts = self.node.config.expand(group);
            (group.clone(), hosts.iter().any(|host| host.to_string() == self.node.me.host))
        };
        Keepalive {
            node: self.node.me.clone(),
            groups: self.node.config.host_groups.keys().map(membership).collect(),
            state,
            parent: upstream.parent.filter(|_| is_below).map(|parent| parent.name),
            profile: Profile {
                source: self.node.source.as_ref().filter(|_| is_below).map(|it| it.name.clone()),
                relays: self.node.source.as_ref().filter(|_| !is_below).map(|it| it.name.clone()),
                position: history.log().durable(),
                first_position: history.log().oldest(),
                fanout: self.node.config.fanout.map(u32::from),
                keepalive: Some(self.node.config.keepalive_freq_sec.get()),
                filter: history.filter.clone(),
            },
        }
    }

    /// Asks the metadb for candidate parents. Returns `None` if this node must wait to be dialled. An error
    /// means that the metadb is unavailable, never that it has no candidates.
    pub(super) async fn register(
        &self,
        source: &NamedCluster,
        avoid: Vec<String>,
        needs_snapshot: bool,
    ) -> Result<Option<Candidates>, String> {
        let source_hosts: Vec<_> = source.addresses.iter().map(ToString::to_string).collect();
        let metadb = &self.clients[0];
        let report = self.own_report(0);
        let registration =
            Registration { report, source_hosts: source_hosts.clone(), avoid, needs_snapshot };
        let candidates = match self.ask(metadb, MetadbRequest::Register(registration)).await? {
            Some(MetadbAnswer::Candidates(candidates)) => {
                let nodes = candidates.into_iter().map(|candidate| candidate.node).collect();
                Some(Candidates { nodes, is_direct: false })
            }
            Some(MetadbAnswer::Wait) => None,
            Some(_) => return Err("the metadb answers another question".to_owned()),
            None => {
                let node = |host| NodeName { name: source.name.clone(), host };
                Some(Candidates {
                    nodes: source_hosts.into_iter().map(node).collect(),
                    is_direct: true,
                })
            }
        };
        self.node.upstream.update(|upstream| upstream.waits = Some(candidates.is_none()));
        Ok(candidates)
    }

    /// Sends a request to whichever member of the metadb leads. Returns `None` if it went to the source, and
    /// the source is not a metadb.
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
                    let is_not_metadb = matches!(answer, MetadbAnswer::NotMetadb);
                    metadb.is_not_metadb.store(is_not_metadb, Ordering::Relaxed);
                    return Ok((!is_not_metadb).then_some(answer));
                }
            };
            let member = metadb.members[index]
                .as_ref()
                .map_or(self.node.me.host.clone(), Address::to_string);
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
        let mut link = self.node.peers.dial(address, Service::Tree).await?.link;
        let request = TreeRequest::Ask { metadb: name.to_owned(), question: Box::new(question) };
        link.sender.send(&request).await?;
        link.receiver.expect().await
    }

    /// This node's answer as the metadb called `name`.
    pub(super) async fn answer(&self, name: &str, question: MetadbRequest) -> MetadbAnswer {
        let Some(metadb) = &self.own else { return MetadbAnswer::NotMetadb };
        if let Some(own) = self.node.name.as_ref().filter(|own| *own != name) {
            return MetadbAnswer::Unavailable(format!("its name is `{own}`"));
        }
        match self
            .node
            .host
            .timeout(self.node.peers.patience, metadb.answer(&self.node.me, question))
            .await
        {
            Some(Ok(answer)) => answer,
            Some(Err(error)) => MetadbAnswer::Unavailable(error.to_string()),
            None => MetadbAnswer::Unavailable(
                "its tables are locked, or its standbys are slow".to_owned(),
            ),
        }
    }
}

/// The state whose changes are reported to a metadb at once: the session with a parent, whether this node has
/// joined that parent's history, and whether replication is stopped.
fn standing(upstream: &UpstreamState) -> (Option<u64>, bool, bool) {
    let parent = upstream.parent.as_ref();
    (parent.map(|it| it.session), parent.is_some_and(|it| it.has_joined), upstream.is_stopped)
}
