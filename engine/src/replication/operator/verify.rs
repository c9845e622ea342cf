//! Comparing the contents of nodes while writes go on.
//!
//! Every node is told to watch for a landmark, and then each node that writes logs it. All copies
//! of one log thus keep their state at the very same position, and hash it at leisure.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::console::Line;
use super::{Console, Found, OperatorError, Request, Survey};
use crate::accounts;
use crate::log::Tip;
use crate::replication::{Replication, Way};
use crate::store::{DatabaseDigest, StoreError, TableDigest, View};

/// What a node held at a landmark.
#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    landmark: Tip,
    databases: BTreeMap<String, DatabaseDigest>,
    accounts: u128,
}

impl Contents {
    pub async fn of(
        replication: &Replication,
        landmark: Tip,
        view: View,
    ) -> Result<Contents, StoreError> {
        let mut accounts = xxhash_rust::xxh3::Xxh3::new();
        for (key, value) in
            view.settings().iter().filter(|it| it.0.starts_with(accounts::KEY_PREFIX))
        {
            accounts.update(format!("{key}\n{value}\n").as_bytes());
        }
        let databases = view.digest(&replication.peers.host).await?;
        Ok(Contents { landmark, databases, accounts: accounts.digest128() })
    }
}

#[derive(Default)]
pub(crate) struct Verdict {
    /// A line for each pair of nodes that are the same.
    pub agreements: Vec<String>,
    /// A line for each difference, and for each node that could not be compared.
    pub problems: Vec<String>,
}

/// A node that has given its contents.
struct Witness<'a> {
    node: &'a Found,
    /// It logged its landmark itself.
    writes: bool,
    contents: Contents,
}

impl Console {
    /// Compares each node of `survey` with its source. A copy has `patience` to catch up.
    pub async fn verify(
        &self,
        survey: &Survey,
        patience: Duration,
    ) -> Result<Verdict, OperatorError> {
        let mut verdict = Verdict::default();
        verdict.problems.extend(survey.silent().map(|(_, error)| format!("not compared: {error}")));
        let nonce = self.host().random_u64();
        let watch = async |node: &Found| {
            let mut line = self.open(&node.address).await?;
            line.ask::<()>(&Request::Watch { nonce }).await.map(|()| line)
        };
        let mut lines: Vec<Line> = all(survey.nodes.iter().map(watch)).await?;
        let request = Request::LogLandmark { nonce };
        let writers: Vec<bool> = all(lines.iter_mut().map(|line| line.ask(&request))).await?;
        if !writers.contains(&true) {
            let reason =
                "no node that answers takes writes, so none can choose a position to compare at";
            return Err(OperatorError::Impossible(reason.to_owned()));
        }
        let request = Request::Digest { patience };
        let answers = join_all(lines.iter_mut().map(|line| line.ask(&request))).await;
        let mut witnesses = Vec::new();
        for ((node, writes), answer) in survey.nodes.iter().zip(writers).zip(answers) {
            match answer {
                Ok(contents) => witnesses.push(Witness { node, writes, contents }),
                Err(error) => verdict.problems.push(format!("not compared: {error}")),
            }
        }
        verdict.judge(survey, &witnesses);
        Ok(verdict)
    }
}

async fn all<T>(
    work: impl Iterator<Item = impl Future<Output = Result<T, OperatorError>>>,
) -> Result<Vec<T>, OperatorError> {
    join_all(work).await.into_iter().collect()
}

impl Verdict {
    fn judge(&mut self, survey: &Survey, witnesses: &[Witness]) {
        for (index, writer) in witnesses.iter().enumerate().filter(|(_, it)| it.writes) {
            let landmark = writer.contents.landmark;
            for copy in witnesses.iter().filter(|it| !it.writes && it.contents.landmark == landmark)
            {
                let mut found = differences(&writer.contents.databases, &copy.contents.databases);
                if writer.contents.accounts != copy.contents.accounts {
                    found.push("the accounts differ".to_owned());
                }
                self.note(writer, copy, &format!("at position {}", landmark.position), found);
            }
            for other in witnesses[..index].iter().filter(|it| it.writes) {
                let is_linked = |way| {
                    let mut peers =
                        writer.node.links_of(way).filter_map(|link| survey.across(link));
                    peers.any(|peer| peer.report.node == other.node.report.node)
                };
                if is_linked(Way::Standby) {
                    self.note(other, writer, "now", vec!["both take writes".to_owned()]);
                }
            }
        }
    }

    fn note(&mut self, source: &Witness, copy: &Witness, when: &str, differences: Vec<String>) {
        let pair = format!("{} and {}", source.node.address, copy.node.address);
        if differences.is_empty() {
            self.agreements.push(format!("{pair} are the same {when}"));
        }
        self.problems.extend(differences.into_iter().map(|what| format!("{pair} {when}: {what}")));
    }
}

fn differences(
    first: &BTreeMap<String, DatabaseDigest>,
    second: &BTreeMap<String, DatabaseDigest>,
) -> Vec<String> {
    let mut found = Vec::new();
    for (database, pair) in side_by_side(first, second) {
        let (Some(first), Some(second)) = pair else {
            found.push(format!("only one has the database {database}"));
            continue;
        };
        for (table, pair) in side_by_side(first, second) {
            found.extend(difference(pair).map(|how| format!("the table {database}.{table} {how}")));
        }
    }
    found
}

fn difference(pair: (Option<&TableDigest>, Option<&TableDigest>)) -> Option<String> {
    let (Some(first), Some(second)) = pair else {
        return Some("is on only one of them".to_owned());
    };
    if first.rows != second.rows {
        Some(format!("differs: it has {} rows and {} rows", first.rows, second.rows))
    } else if first.values != second.values {
        Some(format!("differs in the values of its {} rows", first.rows))
    } else {
        (first.schema != second.schema)
            .then(|| "differs in its definition, indexes or triggers".to_owned())
    }
}

fn side_by_side<'a, T>(
    first: &'a BTreeMap<String, T>,
    second: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = (&'a String, (Option<&'a T>, Option<&'a T>))> {
    let names: BTreeSet<_> = first.keys().chain(second.keys()).collect();
    names.into_iter().map(|name| (name, (first.get(name), second.get(name))))
}
