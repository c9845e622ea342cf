//! The emergencies that a rehearsal plays, each with the response that the runbooks give.

use std::time::Duration;

use crate::scenario::{
    Action, CrossClusterMode, FailoverCall, HttpCall, Moment, NodeConfig, PRIMARY, Scenario, Span,
    Start, Step, Topology,
};
use crate::story::{NodeId, Role};
use crate::ways::{self, standby::GO_ON_ALONE};

/// How long a fault outlasts the operator's reaction.
const AFTERMATH: Duration = Duration::from_secs(15);
/// How long the clients go on once a fault has ended.
const RECOVERY: Duration = Duration::from_secs(5);
/// A server reports a hung disk well within this time.
const HANG_NOTICED: Duration = Duration::from_secs(10);
/// Up to this many members, every split into two groups is tried. With more, one of each size is.
const SPLIT_MEMBERS_MAX: usize = 7;

/// One emergency.
pub(super) struct Drill {
    pub name: &'static str,
    /// The forms that it can take, such as each split of the members. The worst one counts.
    pub variants: Vec<Scenario>,
    /// The receivers that would take over. If there are any, what they lack counts as lost.
    pub heirs: Vec<NodeId>,
}

struct Planner<'a> {
    base: &'a Scenario,
    topology: Topology,
    /// The servers that may take writes, with the primary first.
    members: Vec<String>,
    reaction: Span,
    outage: Span,
    /// When the trouble starts.
    trouble: Start,
}

/// The drills that the servers of `base` call for. Programs may rely on their order, so new ones go last.
pub(super) fn all(base: &Scenario, reaction: Span) -> Vec<Drill> {
    let planner = Planner::new(base, reaction);
    let drill = |name, variants| Drill { name, variants, heirs: Vec::new() };
    let mut drills = vec![
        drill("planned failover", planner.planned_failover()),
        drill("lost primary", planner.lost_primary()),
        drill("partition", planner.partitions()),
        drill("power loss", planner.power_loss()),
        drill("lost standby", planner.lost_standby()),
        drill("hung disk", planner.hung_disk()),
        drill("lost replicant", planner.loss_of(|node| node.replicates().is_some())),
        drill("lost metadb", planner.loss_of(|node| node.is_metadb())),
        drill("lost receiver", planner.loss_of(|node| node.masters().next().is_some())),
        planner.lost_site(),
        drill("lost node", planner.lost_mesh_node()),
        drill("lost disk", planner.lost_mesh_disk()),
        drill("lost primary site", planner.lost_primary_site()),
    ];
    drills.retain(|drill| !drill.variants.is_empty());
    drills
}

impl<'a> Planner<'a> {
    fn new(base: &'a Scenario, reaction: Span) -> Planner<'a> {
        let topology = base.topology();
        let mut writable = ways::of(base).workload_nodes(&topology).writable;
        writable.sort_by_key(|node| topology[*node].bootstrap().role != Role::Primary);
        // Replicants and receivers need longer than standbys to find their place.
        let calm = Span::millis(if writable.len() == base.nodes.len() { 2000 } else { 5000 });
        Planner {
            base,
            members: writable.into_iter().map(|node| base.name(node).to_owned()).collect(),
            topology,
            reaction,
            outage: Span(reaction.0 + AFTERMATH),
            trouble: Start::After(calm),
        }
    }

    fn primary(&self) -> &NodeConfig {
        &self.topology[self.base.node(&self.members[0])]
    }

    fn standbys(&self) -> &[String] {
        if self.primary().is_in_mesh() { &[] } else { &self.members[1..] }
    }

    /// Whether a primary has its quorum in a group of this many servers, itself included.
    fn has_quorum(&self, servers: usize) -> bool {
        servers > self.primary().standby_acks()
    }

    /// Whether the members elect their primary, so that no operator acts.
    fn is_automatic(&self) -> bool {
        self.primary().cluster.failover.is_automatic()
    }

    fn planned_failover(&self) -> Vec<Scenario> {
        let may_lead =
            |name: &&String| self.topology[self.base.node(name)].cluster.failover.priority > 0;
        let Some(heir) = self.standbys().iter().find(may_lead) else { return Vec::new() };
        let old = &self.members[0];
        let call = FailoverCall { to: Some(heir.clone()), ..FailoverCall::default() };
        let story = format!("`failover` hands the role from {old} to {heir}");
        let step = Step::new(self.trouble.clone(), old, Action::Failover(call));
        vec![self.scenario(story, vec![step, rest(RECOVERY)])]
    }

    fn lost_primary(&self) -> Vec<Scenario> {
        if self.primary().is_in_mesh() {
            return Vec::new();
        }
        let story = format!("{} loses power for {}", self.members[0], self.outage);
        let fault = self.fault(&self.members[..1], power_loss());
        vec![self.respond(story, fault, self.takeover(self.standbys(), false))]
    }

    fn partitions(&self) -> Vec<Scenario> {
        let others = &self.members[1..];
        if others.is_empty() {
            let story =
                format!("{} is cut off from its copies for {}", self.members[0], self.outage);
            let fault = self.fault(&self.members, Action::partition(Vec::new()));
            return vec![self.respond(story, fault, Response::default())];
        }
        let pick = |bits: usize| {
            let picked = others.iter().enumerate().filter(|(place, _)| bits >> place & 1 == 1);
            Vec::from_iter(picked.map(|(_, name)| name.clone()))
        };
        let far_sides: Vec<Vec<String>> = match self.members.len() <= SPLIT_MEMBERS_MAX {
            true => (1..1 << others.len()).rev().map(pick).collect(),
            false => (0..others.len()).map(|start| others[start..].to_vec()).collect(),
        };
        far_sides.into_iter().map(|far| self.partition(far)).collect()
    }

    /// The clients reach both sides. The operator fails over unless that could only do harm, because the
    /// primary's side has a quorum and the other has none.
    fn partition(&self, far: Vec<String>) -> Scenario {
        let near = Vec::from_iter(self.members.iter().filter(|it| !far.contains(it)).cloned());
        let story =
            format!("{} | {} are apart for {}", near.join(", "), far.join(", "), self.outage);
        let goes_on = self.has_quorum(near.len());
        let response = match !self.standbys().is_empty() && (self.has_quorum(far.len()) || !goes_on)
        {
            true => self.takeover(&far, goes_on && self.primary().standby_acks() > 0),
            false => Response::default(),
        };
        self.respond(story, self.fault(&near, Action::partition(far)), response)
    }

    fn power_loss(&self) -> Vec<Scenario> {
        let story = format!("every server loses power for {}", self.reaction);
        let fault = self.fault(&self.base.names(), power_loss()).lasting(self.reaction);
        vec![self.scenario(story, vec![fault, rest(self.reaction.0 + RECOVERY)])]
    }

    fn lost_standby(&self) -> Vec<Scenario> {
        let Some(standby) = self.standbys().last() else { return Vec::new() };
        let primary = &self.members[0];
        let mut response = Response::default();
        if !self.has_quorum(self.members.len() - 1) && !self.is_automatic() {
            let order = Action::attempt(GO_ON_ALONE);
            response.steps.push(Step::new(Start::After(self.reaction), primary, order));
            response.story = format!("; {} later {primary} is told to go on alone", self.reaction);
        }
        let story = format!("{standby} loses power for {}", self.outage);
        vec![self.respond(story, self.fault(std::slice::from_ref(standby), power_loss()), response)]
    }

    fn hung_disk(&self) -> Vec<Scenario> {
        let node = &self.members[0];
        let latency = Span(4 * (self.outage.0 + HANG_NOTICED));
        let hang = self.fault(&self.members[..1], Action::SlowDisk { latency });
        let alarm = Action::Http(HttpCall {
            http: "GET /health".to_owned(),
            status: Some(503),
            within: Some(Span(HANG_NOTICED)),
            any_outcome: true,
            ..HttpCall::default()
        });
        let noticed = Step::new(Start::After(Span::default()), node, alarm);
        let kill = |delay| Step::new(Start::After(delay), node, Action::Crash(Moment::default()));
        let takeover = self.takeover(self.standbys(), false);
        let (story, mut steps) = if takeover.steps.is_empty() {
            let length = Span(HANG_NOTICED + self.reaction.0);
            let story =
                format!("the disk of {node} hangs for {length}, and the server is then restarted");
            (story, vec![hang.lasting(length), kill(length).lasting(Span::millis(100))])
        } else {
            let story =
                format!("the disk of {node} hangs until its health check fails{}", takeover.story);
            let hang = hang.lasting(Span(HANG_NOTICED + self.outage.0));
            (story, [vec![hang, noticed], takeover.steps, vec![kill(Span::default())]].concat())
        };
        steps.push(rest(RECOVERY));
        vec![self.scenario(story, steps)]
    }

    /// The loss of the first server of a kind, among those that take no writes.
    fn loss_of(&self, is_of_kind: impl Fn(&NodeConfig) -> bool) -> Vec<Scenario> {
        let mut nodes = self.topology.nodes.iter();
        let node = nodes.find(|node| is_of_kind(node) && !self.members.contains(&node.host));
        Vec::from_iter(node.map(|node| self.outage_of(&node.host)))
    }

    fn lost_mesh_node(&self) -> Vec<Scenario> {
        Vec::from_iter(self.primary().is_in_mesh().then(|| self.outage_of(&self.members[0])))
    }

    fn lost_mesh_disk(&self) -> Vec<Scenario> {
        // The source of a tree would come back as another cluster, which is a drill for people.
        let sources = self.topology.tree_sources();
        let mut mesh = self.topology.mesh().into_iter();
        let Some(node) = mesh.find(|node| !sources.contains(node)) else { return Vec::new() };
        let node = [self.base.name(node).to_owned()];
        let story =
            format!("{} loses its disk, and comes back empty {} later", node[0], self.outage);
        vec![self.respond(story, self.fault(&node, Action::Wipe {}), Response::default())]
    }

    fn lost_site(&self) -> Drill {
        let heirs = self.topology.across_clusters(CrossClusterMode::Receiver);
        // The receivers need a moment to apply what they have pulled, and the readers to see it.
        let gone = Span(self.reaction.0.max(RECOVERY));
        let story = format!(
            "every server of the master is gone for {}. The lost writes are those that the \
             receivers would lack if they took over then",
            gone
        );
        let fault = self.fault(&self.members, power_loss()).lasting(gone);
        let mut scenario = self.scenario(story, vec![fault, rest(gone.0 + RECOVERY)]);
        scenario.workload.readers = 2;
        let variants = Vec::from_iter((!heirs.is_empty()).then_some(scenario));
        Drill { name: "lost site", variants, heirs }
    }

    /// A group of `--latency` counts as a site. The one with the primary loses power, if it has standbys too
    /// and others are left.
    fn lost_primary_site(&self) -> Vec<Scenario> {
        let groups = self.base.timeline.iter().flat_map(|step| match &step.action {
            Action::SlowNetwork { from, .. } => vec![&step.on, from],
            _ => Vec::new(),
        });
        let mut sites = groups.filter(|group| group.contains(&self.members[0]));
        let drill = sites.find_map(|site| {
            let (near, far): (Vec<_>, Vec<_>) =
                self.standbys().iter().cloned().partition(|name| site.contains(name));
            let accept_loss = self.has_quorum(near.len() + 1) && self.primary().standby_acks() > 0;
            let story = format!("{} lose power for {}", site.join(", "), self.outage);
            (!near.is_empty() && !far.is_empty()).then(|| {
                self.respond(
                    story,
                    self.fault(site, power_loss()),
                    self.takeover(&far, accept_loss),
                )
            })
        });
        Vec::from_iter(drill)
    }

    fn outage_of(&self, node: &str) -> Scenario {
        let story = format!("{node} loses power for {}", self.outage);
        self.respond(story, self.fault(&[node.to_owned()], power_loss()), Response::default())
    }

    /// The runbook for a lost primary, when the operator can reach only `survivors`. Under automatic failover
    /// it has no step, since the lost servers come back.
    fn takeover(&self, survivors: &[String], accept_loss: bool) -> Response {
        let Some(machine) = survivors.first().filter(|_| !self.is_automatic()) else {
            return Response::default();
        };
        let call = FailoverCall { primary_lost: true, accept_loss, ..FailoverCall::default() };
        let mut steps =
            vec![Step::new(Start::After(self.reaction), machine, Action::Failover(call))];
        let flag = if accept_loss { " --accept-loss" } else { "" };
        let mut story =
            format!("; {} later `failover --primary-lost{flag}` runs on {machine}", self.reaction);
        // With no mode in its config, the new primary goes on alone by itself.
        if !self.has_quorum(survivors.len()) && self.primary().cluster.replication.mode.is_some() {
            let order = Action::attempt(GO_ON_ALONE);
            steps.push(Step::new(Start::After(Span::default()), PRIMARY, order));
            story += ", and the new primary is told to go on alone";
        }
        Response { story, steps }
    }

    fn fault(&self, nodes: &[String], action: Action) -> Step {
        Step { on: nodes.to_vec(), ..Step::on_no_node(self.trouble.clone(), action) }
            .lasting(self.outage)
    }

    fn respond(&self, story: String, fault: Step, response: Response) -> Scenario {
        let waited = if response.steps.is_empty() { Duration::ZERO } else { self.reaction.0 };
        let end = rest(self.outage.0 + RECOVERY - waited);
        self.scenario(story + &response.story, [vec![fault], response.steps, vec![end]].concat())
    }

    fn scenario(&self, story: String, steps: Vec<Step>) -> Scenario {
        let timeline = [self.base.timeline.clone(), steps].concat();
        Scenario { story, timeline, ..self.base.clone() }
    }
}

/// What the operator does about a fault.
#[derive(Default)]
struct Response {
    /// The end of the drill's story.
    story: String,
    steps: Vec<Step>,
}

fn power_loss() -> Action {
    Action::PowerLoss(Moment::default())
}

fn rest(length: Duration) -> Step {
    Step::on_no_node(Start::After(Span(length)), Action::Wait {})
}
