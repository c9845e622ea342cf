//! Finding the nodes of a deployment from one address, by the links that each reports.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::{Console, OperatorError, Request};
use crate::host::Address;
use crate::log::{Epoch, NodeId, Position};
use crate::replication::tree::HUNG_NODES;
use crate::replication::{Direction, LinkReport, Report, Role, Way};

const ADDRESSES_MAX: usize = 10_000;
const DIALS_AT_ONCE: usize = 64;

/// A node that has answered, and the first address at which it did.
#[derive(Clone, Debug)]
pub(crate) struct Found {
    pub address: Address,
    pub report: Report,
}

impl Found {
    pub fn is(&self, role: Role) -> bool {
        self.report.standing.is_some_and(|standing| standing.role == role)
    }

    pub fn epoch(&self) -> Epoch {
        self.report.standing.map(|standing| standing.epoch).unwrap_or_default()
    }

    pub fn highest_epoch(&self) -> Epoch {
        self.epoch().max(self.report.promised_epoch.unwrap_or_default())
    }

    pub fn links_of(&self, way: Way) -> impl Iterator<Item = &LinkReport> {
        self.report.links.iter().filter(move |link| link.way == way)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// In the order that they were found.
    pub nodes: Vec<Found>,
    /// Each address that was dialled: who answered there, or why nobody did.
    pub(super) addresses: BTreeMap<Address, Result<NodeId, String>>,
}

impl Console {
    /// Follows the links of `ways` from `starts`, which must answer.
    pub async fn survey(&self, starts: &[Address], ways: &[Way]) -> Result<Survey, OperatorError> {
        let mut survey = Survey::default();
        for start in starts {
            survey.add(start.clone(), Ok(self.ask(start, &Request::Report).await?));
        }
        loop {
            let links = survey.nodes.iter().flat_map(|node| &node.report.links);
            let named = links.filter(|link| ways.contains(&link.way)).filter_map(address_of);
            let new: BTreeSet<_> = named.filter(|it| !survey.addresses.contains_key(it)).collect();
            if new.is_empty() || survey.addresses.len() > ADDRESSES_MAX {
                return Ok(survey);
            }
            let ask = async |address| {
                let answer = self.ask(&address, &Request::Report).await;
                (address, answer)
            };
            let answers: Vec<_> =
                stream::iter(new).map(ask).buffered(DIALS_AT_ONCE).collect().await;
            answers.into_iter().for_each(|(address, answer)| survey.add(address, answer));
        }
    }
}

fn address_of(link: &LinkReport) -> Option<Address> {
    link.address.as_ref()?.parse().ok()
}

impl Survey {
    pub(super) fn add(&mut self, address: Address, answer: Result<Report, OperatorError>) {
        let node = answer.as_ref().map(|report| report.node).map_err(ToString::to_string);
        self.addresses.insert(address.clone(), node);
        if let Some(report) = answer.ok().filter(|report| self.node(report.node).is_none()) {
            self.nodes.push(Found { address, report });
        }
    }

    pub fn node(&self, id: NodeId) -> Option<&Found> {
        self.nodes.iter().find(|node| node.report.node == id)
    }

    pub fn at(&self, address: &Address) -> Option<&Found> {
        self.node(*self.addresses.get(address)?.as_ref().ok()?)
    }

    /// The node at the other end, if it has answered.
    pub fn across(&self, link: &LinkReport) -> Option<&Found> {
        self.at(&address_of(link)?)
    }

    /// Each address at which nobody answered, with a message that names it.
    pub fn silent(&self) -> impl Iterator<Item = (&Address, &String)> {
        self.addresses.iter().filter_map(|(address, it)| Some((address, it.as_ref().err()?)))
    }

    /// `node` and the other members of its cluster that have answered.
    pub fn members<'a>(&'a self, node: &'a Found) -> Vec<&'a Found> {
        let others = node.links_of(Way::Standby).filter_map(|link| self.across(link));
        let ids: BTreeSet<_> = others.chain([node]).map(|member| member.report.node).collect();
        self.nodes.iter().filter(|member| ids.contains(&member.report.node)).collect()
    }

    /// Who holds which history, if a restore has parted `members` and nobody has been named the winner.
    /// One that its primary is feeding has followed that primary, whatever its log still says.
    pub fn rival_histories(&self, members: &[&Found]) -> Option<String> {
        let links = members.iter().flat_map(|member| member.links_of(Way::Standby));
        let fed =
            links.filter(|link| link.direction == Direction::Downstream && link.error.is_none());
        let fed: BTreeSet<_> =
            fed.filter_map(|link| Some(self.across(link)?.report.node)).collect();
        let has_its_own = |member: &&&Found| {
            member.report.position > Position::ZERO && !fed.contains(&member.report.node)
        };
        let holders: Vec<_> = members.iter().filter(has_its_own).collect();
        let history = |report: &Report| (!report.is_restored).then_some(report.generation);
        let describe = |Found { address, report }: &&&Found| {
            let name = history(report).map_or("a restored backup".to_owned(), |it| it.to_string());
            format!("{address} holds {name} up to position {}", report.position)
        };
        let is_parted = holders.iter().any(|it| history(&it.report) != history(&holders[0].report));
        is_parted.then(|| {
            format!(
                "the members hold different histories: {}; name the one whose history is to count, \
                 with `understudy failover --to`",
                holders.iter().map(describe).collect::<Vec<_>>().join(", ")
            )
        })
    }

    /// What needs an operator's attention.
    pub fn problems(&self, lag_max: Duration) -> Vec<String> {
        let mut found: Vec<_> = self.silent().map(|(_, error)| error.clone()).collect();
        for node @ Found { address, report } in &self.nodes {
            let mut note = |problem: String| found.push(format!("{address}: {problem}"));
            report.error.iter().chain(&report.damage).cloned().for_each(&mut note);
            if let Some(refusal) = &report.refusal {
                note(format!("it refuses writes: {refusal}"));
            }
            if let Some(reason) = report.alone {
                note(format!("it is going on alone, {reason}, until a quorum has caught up"));
            }
            if report.set_aside_histories > 0 {
                note("it has set history aside; read understudy.set_aside, then CALL remove_set_aside".to_owned());
            }
            if report.figures.iter().any(|it| it.name == HUNG_NODES && it.value > 0.0) {
                note(
                    "some nodes have stopped reporting to this metadb; see replica_tree.nodes"
                        .to_owned(),
                );
            }
            for LinkReport { way, direction, name, lag, error, .. } in &report.links {
                match (error, lag) {
                    (Some(error), _) if error.contains(name) => note(error.clone()),
                    (Some(error), _) => note(format!("{name}: {error}")),
                    (_, Some(lag)) if *lag > lag_max => note(format!("{name} is {lag:.1?} behind")),
                    (_, None) if (*way, *direction) == (Way::Standby, Direction::Downstream) => {
                        note(format!("{name} does not hold this server's history yet"))
                    }
                    _ => {}
                }
            }
            let members = self.members(node);
            if report.standing.is_some() && members[0].report.node == report.node {
                self.rival_histories(&members).into_iter().for_each(&mut note);
                match members.iter().filter(|member| member.is(Role::Primary)).count() {
                    0 => note("no member of its cluster that answers is the primary".to_owned()),
                    1 => {}
                    count => note(format!("its cluster has {count} primaries")),
                }
            }
        }
        found
    }
}
