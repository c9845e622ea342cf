//! The accounts workload: it changes accounts at the source, and tests them on every node.
//!
//! A change of an account is a log record by itself, and cannot share a transaction with a ledger entry. So
//! the client appends one entry just before the change and one just after it. A node that shows the second
//! entry must have the change. A node that lacks the first entry but shows later ones cannot have it. That
//! holds whatever was lost, restored or set aside on the way, so the checker needs no excuse.

mod check;
mod client;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

pub(super) use check::check;
pub(super) use client::AccountClient;

use super::{LedgerId, WriteId};
use crate::story::{Entry, NodeId};

/// The number of an account, whose user name is `user` followed by this number. No name is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AccountId(usize);

impl AccountId {
    fn user(self) -> String {
        format!("user{}", self.0)
    }
}

/// Which of an account's passwords, counted from its first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PasswordId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "UPPERCASE")]
enum Privilege {
    Select,
    Insert,
    Process,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Edit {
    Create,
    SetPassword(PasswordId),
    Grant(Privilege),
    Revoke(Privilege),
    Drop,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Account {
    password: PasswordId,
    privileges: BTreeSet<Privilege>,
}

impl Edit {
    /// Returns the account's state after this edit. `None` means that the account does not exist.
    fn apply(self, account: Option<Account>) -> Option<Account> {
        let new = || Account { password: PasswordId(0), privileges: BTreeSet::new() };
        let mut account = if self == Edit::Create { new() } else { account? };
        match self {
            Edit::Create => {}
            Edit::SetPassword(password) => account.password = password,
            Edit::Grant(privilege) => account.privileges.extend([privilege]),
            Edit::Revoke(privilege) => account.privileges.retain(|held| *held != privilege),
            Edit::Drop => return None,
        }
        Some(account)
    }
}

/// An edit that was sent and not refused. The entries around it are in the ledger of the first database.
#[derive(Clone, Debug)]
struct AccountChange {
    account: AccountId,
    edit: Edit,
    /// The entry that was acknowledged just before the change.
    before: WriteId,
    /// The first entry that any writer began once `before` had been acknowledged.
    first_later: WriteId,
    /// The entry just after the change, if the change and both entries are known to be in one history.
    after: Option<WriteId>,
    /// The statement and its reply, for a violation's story.
    told: Vec<Entry>,
}

/// What a node answered to an account's user.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Finding {
    Login {
        password: PasswordId,
        is_accepted: bool,
    },
    /// What `SHOW GRANTS` listed for a session.
    Grants(BTreeSet<Privilege>),
    /// Whether a session could read the ledger.
    Select {
        is_allowed: bool,
    },
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Finding::Login { password: PasswordId(number), is_accepted } => {
                let verb = if *is_accepted { "is let in" } else { "is refused" };
                write!(formatter, "{verb} with password {number}")
            }
            Finding::Grants(listed) => {
                write!(formatter, "finds {} in `SHOW GRANTS`", in_words(listed))
            }
            Finding::Select { is_allowed: true } => formatter.write_str("may read the ledger"),
            Finding::Select { is_allowed: false } => formatter.write_str("may not read the ledger"),
        }
    }
}

impl fmt::Display for Account {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "has password {} and {}", self.password.0, in_words(&self.privileges))
    }
}

fn in_words(privileges: &BTreeSet<Privilege>) -> String {
    let names = Vec::from_iter(privileges.iter().map(Privilege::to_string));
    if names.is_empty() { "no privilege".to_owned() } else { names.join(" and ") }
}

/// One test of an account's login and privileges on a node.
#[derive(Clone, Debug)]
struct Probe {
    node: NodeId,
    time: Duration,
    account: AccountId,
    /// Whether the node is in another cluster, which copies the databases and not the accounts.
    is_receiver: bool,
    /// Whether the session was left open by an earlier probe.
    is_old_session: bool,
    /// How many changes had been sent by then.
    changes: usize,
    /// The node's ledger just before the try, and just after it.
    ledgers: [LedgerId; 2],
    findings: Vec<Finding>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct AccountHistory {
    /// In the order in which they were sent.
    changes: Vec<AccountChange>,
    probes: Vec<Probe>,
}
