//! Finding the nodes of a deployment from one address, by the links that each reports.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{StreamExt, stream};

use super::{Console, OperatorError, OperatorRequest};
use crate::host::Address;
use crate::log::{Epoch, NodeId, Position};
use crate::replication::{Direction, LinkReport, NodeReport, Role, Way};

const ADDRESSES_MAX: usize = 10_000;
const DIALS_AT_ONCE: usize = 64;

/// A node that has answered, and the first address at which it did.
#[derive(Clone, Debug)]
pub(crate) struct FoundNode {
    pub address: Address,
    pub report: NodeReport,
}

impl FoundNode {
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
    pub nodes: Vec<FoundNode>,
    /// Each address that was dialled: which of the nodes answered there, or why none did.
    pub(super) addresses: BTreeMap<Address, Result<usize, String>>,
}

impl Console {
    /// Follows the links of `ways` from `starts`, which must answer.
    pub async fn survey(&self, starts: &[Address], ways: &[Way]) -> Result<Survey, OperatorError> {
        let mut survey = Survey::default();
        for start in starts {
            survey.add(start.clone(), Ok(self.ask(start, &OperatorRequest::Report).await?));
        }
        loop {
            let links = survey.nodes.iter().flat_map(|node| &node.report.links);
            let named = links.filter(|link| ways.contains(&link.way)).filter_map(address_of);
            let new: BTreeSet<_> = named.filter(|it| !survey.addresses.contains_key(it)).collect();
            if new.is_empty() || survey.addresses.len() > ADDRESSES_MAX {
                return Ok(survey);
            }
            let ask = async |address| {
                let answer = self.ask(&address, &OperatorRequest::Report).await;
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
    pub(super) fn add(&mut self, address: Address, answer: Result<NodeReport, OperatorError>) {
        let index = answer.map(|report| {
            let is_same = |it: &FoundNode| {
                (it.report.node, it.report.started) == (report.node, report.started)
            };
            self.nodes.iter().position(is_same).unwrap_or_else(|| {
                self.nodes.push(FoundNode { address: address.clone(), report });
                self.nodes.len() - 1
            })
        });
        self.addresses.insert(address, index.map_err(|error| error.to_string()));
    }

    pub fn node(&self, id: NodeId) -> Option<&FoundNode> {
        self.nodes.iter().find(|node| node.report.node == id)
    }

    pub fn at(&self, address: &Address) -> Option<&FoundNode> {
        self.nodes.get(*self.addresses.get(address)?.as_ref().ok()?)
    }

    /// The node at the other end, if it has answered.
    pub fn across(&self, link: &LinkReport) -> Option<&FoundNode> {
        self.at(&address_of(link)?)
    }

    /// Each address at which nobody answered, with a message that names it.
    pub fn silent(&self) -> impl Iterator<Item = (&Address, &String)> {
        self.addresses.iter().filter_map(|(address, it)| Some((address, it.as_ref().err()?)))
    }

    /// `node` and the other members of its cluster that have answered.
    pub fn members<'a>(&'a self, node: &'a FoundNode) -> Vec<&'a FoundNode> {
        let others = node.links_of(Way::Standby).filter_map(|link| self.across(link));
        let ids: BTreeSet<_> = others.chain([node]).map(|member| member.report.node).collect();
        self.nodes.iter().filter(|member| ids.contains(&member.report.node)).collect()
    }

    /// If a restore has left `members` with different histories and no winner has been named, describes who
    /// holds which. A member that a primary is feeding counts as having that primary's history, whatever its
    /// log still says.
    pub fn rival_histories(&self, members: &[&FoundNode]) -> Option<String> {
        let links = members.iter().flat_map(|member| member.links_of(Way::Standby));
        let fed =
            links.filter(|link| link.direction == Direction::Downstream && link.error.is_none());
        let fed: BTreeSet<_> =
            fed.filter_map(|link| Some(self.across(link)?.report.node)).collect();
        let has_its_own = |member: &&&FoundNode| {
            member.report.position > Position::ZERO && !fed.contains(&member.report.node)
        };
        let holders: Vec<_> = members.iter().filter(has_its_own).collect();
        let history = |report: &NodeReport| (!report.is_restored).then_some(report.generation);
        let describe = |FoundNode { address, report }: &&&FoundNode| {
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
}
