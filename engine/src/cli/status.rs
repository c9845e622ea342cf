//! `understudy status`.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::io::{IsTerminal, Write, stdout};
use std::time::Duration;

use serde_json::json;
use strum::VariantArray;

use super::target::NodeArguments;
use super::{Outcome, block_on, printable};
use crate::admin::{FoundNode, Survey};
use crate::host::Address;
use crate::replication::{
    BackupMark, BackupStatus, Direction, FailoverReport, LastElection, LinkReport, PolicyReport,
    Role, Way,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    target: NodeArguments,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Look again every second
    #[arg(long)]
    watch: bool,
    /// More lag than this needs attention
    #[arg(long, value_name = "N", default_value_t = 30)]
    max_lag_secs: u32,
}

pub(super) fn run(Arguments { target, json, watch, max_lag_secs }: Arguments) -> Outcome {
    block_on(async {
        let (address, console) = target.console()?;
        loop {
            let (survey, problems) =
                match console.survey(std::slice::from_ref(&address), Way::VARIANTS).await {
                    Ok(survey) => {
                        let problems = survey.problems(Duration::from_secs(max_lag_secs.into()));
                        (survey, problems)
                    }
                    Err(error) if json || watch => (Survey::default(), vec![error.to_string()]),
                    Err(error) => return Err(error.into()),
                };
            let clear = if watch && !json && stdout().is_terminal() { CLEAR_SCREEN } else { "" };
            let page = if json { as_json(&survey, &problems) } else { as_tree(&survey, &problems) };
            write!(stdout(), "{clear}{page}")?;
            if !watch {
                return if problems.is_empty() {
                    Ok(())
                } else {
                    Err("something needs attention".into())
                };
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    })
}

fn as_json(survey: &Survey, problems: &[String]) -> String {
    let link = |link: &LinkReport| {
        json!({
            "way": link.way, "direction": link.direction, "name": link.name, "address": link.address,
            "lag_ms": link.lag.map(|lag| lag.as_millis() as u64), "error": link.error,
        })
    };
    let backup = |BackupStatus { mark, is_cut_loose, .. }: &BackupStatus| {
        json!({
            "id": mark.id.to_string(), "directory": mark.directory, "position": mark.position,
            "until": mark.until.to_string(), "cut_loose": is_cut_loose, "follow": mark.follows,
        })
    };
    let policy = |policy: PolicyReport| {
        json!({
            "mode": policy.mode, "min_acks": policy.min_acks, "acks": policy.acks,
            "ack_all_timeout_secs": policy.ack_all_timeout.as_secs(), "weakened": policy.is_weakened(),
        })
    };
    let failover = |failover: &FailoverReport| {
        let election = |LastElection { epoch, time, cause }| json!({ "epoch": epoch, "time": time.to_string(), "cause": cause });
        json!({
            "mode": failover.mode(), "configured": failover.configured, "priority": failover.priority,
            "voters": Vec::from_iter(failover.voters.iter().map(ToString::to_string)),
            "spare_voters": failover.spare_voters,
            "last_election": failover.last_election.map(election),
        })
    };
    let node = |FoundNode { address, report }: &FoundNode| {
        json!({
            "address": address.to_string(), "node": report.node.to_string(), "name": report.name,
            "version": report.version, "role": report.standing.map(|it| it.role),
            "epoch": report.standing.map(|it| it.epoch), "takes_writes": report.takes_writes,
            "position": report.position, "error": report.error,
            "alone": report.alone.is_some(), "generation": report.generation,
            "format_level": report.level, "policy": report.policy.map(policy),
            "failover": report.failover.as_ref().map(failover),
            "links": report.links.iter().map(link).collect::<Vec<_>>(),
            "backups": report.backups.iter().map(backup).collect::<Vec<_>>(),
        })
    };
    let nodes: Vec<_> = survey.nodes.iter().map(node).collect();
    format!("{}\n", json!({ "ok": problems.is_empty(), "problems": problems, "nodes": nodes }))
}

fn as_tree(survey: &Survey, problems: &[String]) -> String {
    let mut drawing = Drawing { survey, drawn: BTreeSet::new(), text: String::new() };
    let is_fed = |node: &FoundNode| {
        node.report
            .links
            .iter()
            .any(|link| link.direction == Direction::Upstream && survey.across(link).is_some())
    };
    let mut roots: Vec<_> = survey.nodes.iter().collect();
    roots.sort_by_key(|node| (node.is(Role::Standby), is_fed(node), !node.report.takes_writes));
    for root in roots {
        if drawing.drawn.insert(&root.address) {
            drawing.line("", &describe(root));
            drawing.branches(root, "");
        }
    }
    for FoundNode { address, report } in survey.nodes.iter().filter(|node| node.is(Role::Primary)) {
        let Some(failover) = report.automatic() else { continue };
        let voters = failover.voters.len();
        let spare = failover.spare_voters.unwrap_or_default();
        drawing.text.push_str("\nAutomatic failover:\n");
        drawing.line("  ", &format!("{address} leads {voters} voters, and can lose {spare} more"));
        if let Some(LastElection { epoch, time, cause }) = failover.last_election {
            drawing.line("  ", &format!("last election  epoch {epoch}  {time} UTC  {cause}"));
        }
    }
    if survey.nodes.iter().any(|node| !node.report.backups.is_empty()) {
        drawing.text.push_str("\nBackups:\n");
    }
    for FoundNode { address, report } in &survey.nodes {
        for BackupStatus { mark, is_cut_loose, .. } in &report.backups {
            let log = if *is_cut_loose { "LOG DROPPED" } else { "log kept" };
            let BackupMark { id, directory, position, until, follows } = mark;
            let follow = if *follows { "  --follow" } else { "" };
            let state = format!("position {position}  {until} UTC  {log}{follow}");
            drawing.line("  ", &format!("{address}  backup {id}  {directory}  {state}"));
        }
    }
    if !problems.is_empty() {
        drawing.text.push_str("\nNeeds attention:\n");
    }
    problems.iter().for_each(|problem| drawing.line("  ", problem));
    drawing.text
}

struct Drawing<'a> {
    survey: &'a Survey,
    drawn: BTreeSet<&'a Address>,
    text: String,
}

impl<'a> Drawing<'a> {
    fn line(&mut self, indent: &str, text: &str) {
        let _ = writeln!(self.text, "{indent}{}", printable(text));
    }

    fn branches(&mut self, node: &'a FoundNode, indent: &str) {
        let survey = self.survey;
        let is_own = |link: &&LinkReport| match link.direction {
            Direction::Downstream => true,
            // This link leads to a metadb, which is not a copy of this node.
            Direction::Idle if link.way == Way::Tree => false,
            // Draw these links only from a root. A standby's fellow members are drawn under their primary.
            Direction::Idle | Direction::Both => indent.is_empty(),
            Direction::Upstream => false,
        };
        let own = node.report.links.iter().filter(is_own).map(|link| (link, survey.across(link)));
        let pulling = survey.nodes.iter().flat_map(|child| {
            let pulls_here = |link: &&LinkReport| {
                link.direction == Direction::Upstream
                    && survey
                        .across(link)
                        .is_some_and(|source| source.report.node == node.report.node)
            };
            child.report.links.iter().filter(pulls_here).map(move |link| (link, Some(child)))
        });
        let (mut branches, pulling): (Vec<_>, Vec<_>) = (own.collect(), pulling.collect());
        // A source may know the nodes that pull from it only by name. If the survey has found them all, drop
        // the source's own links to them, so that each is drawn once.
        for &way in Way::VARIANTS {
            let is_nameless = |link: &LinkReport| link.way == way && link.address.is_none();
            let found = pulling.iter().filter(|(link, _)| link.way == way).count();
            if branches.iter().filter(|(link, _)| is_nameless(link)).count() <= found {
                branches.retain(|(link, _)| !is_nameless(link));
            }
        }
        branches.extend(pulling);
        branches.retain(|(_, child)| child.is_none_or(|child| self.drawn.insert(&child.address)));
        for (index, (link, child)) in branches.iter().enumerate() {
            let (fork, rail) =
                if index + 1 == branches.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            let name = link.address.as_ref().unwrap_or(&link.name);
            let mut text = child.map_or_else(|| name.clone(), describe);
            let kind = match link.way {
                Way::Standby if child.is_some() => None,
                Way::Standby => Some("member"),
                Way::Tree => Some("replicant"),
                Way::CrossCluster => Some("other cluster"),
                Way::Mesh => Some("mesh peer"),
                Way::Trigger => Some("trigger"),
            };
            text.extend(kind.map(|kind| format!("  {kind}")));
            let lag = link.lag.filter(|_| child.is_some() || link.address.is_none());
            text.extend(lag.map(|lag| format!("  lag {} ms", lag.as_millis())));
            if child.is_none() && link.address.is_some() {
                text.push_str("  NOT ANSWERING");
            } else if link.error.is_some() {
                text.push_str("  FAILING");
            }
            self.line(&format!("{indent}{fork}"), &text);
            child.inspect(|child| self.branches(child, &format!("{indent}{rail}")));
        }
    }
}

fn describe(FoundNode { address, report }: &FoundNode) -> String {
    let name = report.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    let role = match report.standing {
        Some(standing) => format!("{}  epoch {}", standing.role, standing.epoch),
        None if report.takes_writes => "writable".to_owned(),
        None => "read-only".to_owned(),
    };
    let failure = if report.error.is_some() { "  FAILED" } else { "" };
    let alone = if report.alone.is_some() { "  GOING ON ALONE" } else { "" };
    let policy =
        report.policy.filter(|_| report.standing.is_some_and(|it| it.role == Role::Primary));
    let policy = policy.map(|policy| format!("  {policy}")).unwrap_or_default();
    let part = match report.automatic() {
        Some(failover) if !failover.voters.contains(&report.node) => "  NO VOTER YET".to_owned(),
        Some(failover) => format!("  voter, priority {}", failover.priority),
        None => String::new(),
    };
    format!("{address}{name}  {role}  position {}{part}{policy}{alone}{failure}", report.position)
}
