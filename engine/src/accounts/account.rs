//! One account, in a form in which concurrent changes can be merged.
//!
//! The nodes of a mesh change an account without asking each other. So its password and each of its
//! privileges carry the time of their own last change, and a merge keeps the later of each. For example, a
//! new password does not restore a privilege that another node has revoked meanwhile. After a drop, only
//! `CREATE USER` has any effect, and it makes a different account that shares only the name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Grants, Password, Privileges};
use crate::host::Timestamp;

/// How a value starts: the version of its format.
const VERSION: &str = "2 ";

/// By the name of each privilege: when it last changed, and whether it was revoked then.
type PrivilegeChanges = BTreeMap<String, (Timestamp, bool)>;

/// An account, or what is left of one that was dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Account {
    /// When it was created, and a random number. Both are zero for the `root` that every node
    /// starts with, and for an account of format 1.
    created: (Timestamp, u64),
    /// Accounts of this name that were created up to this time are gone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) dropped: Option<Timestamp>,
    /// The time of the latest format 1 value that has been merged into this account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) replaces: Option<Timestamp>,
    pub credential: Credential,
    /// Changes of privileges before this time no longer count.
    cleared: Timestamp,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    everywhere: PrivilegeChanges,
    /// By name in ASCII lower case.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    databases: BTreeMap<String, PrivilegeChanges>,
}

/// What a client must prove in order to log in. Credentials are ordered by when they changed, so the
/// greater of two is the later.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Credential {
    pub(super) changed: Timestamp,
    /// A random number that identifies the account. It is drawn for a new account and for a password from
    /// the environment, and is kept when a statement changes the password.
    pub(super) identity: u64,
    /// With none, the account is accepted from loopback only.
    pub password: Option<Password>,
}

impl Credential {
    /// The credential for a `root` that has no password, made from the password in the environment. Its
    /// time is the negative of `now`. So in a merge it loses to any password that a statement has set, and
    /// to the first password of any node that started earlier.
    pub fn first(password: Password, now: Timestamp, identity: u64) -> Credential {
        Credential {
            changed: Timestamp(-now.0.saturating_abs()),
            identity,
            password: Some(password),
        }
    }

    /// Whether a session that logged in with the credential `earlier` still belongs to the account, whose
    /// credential is now `self`.
    pub fn succeeds(&self, earlier: &Credential) -> bool {
        self.identity == earlier.identity
            && match (&earlier.password, &self.password) {
                (proved, present) if proved == present => true,
                // The session logged in without a password, and the account now has one.
                (None, _) => false,
                // In format 1, a changed password cannot be told from a new account of the same name.
                (_, Some(Password::Unsalted { .. })) => false,
                _ => true,
            }
    }
}

impl Account {
    /// `root`, as it is until the log says otherwise.
    pub(super) fn first_root() -> Account {
        let credential = Credential { changed: Timestamp(i64::MIN), ..Credential::default() };
        let mut root = Account { credential, ..Account::default() };
        root.mark(None, Privileges::all(), (Timestamp(0), false));
        root
    }

    /// An account of format 1, all of which was written at one time.
    pub(super) fn whole(time: Timestamp, password: Option<Password>, grants: &Grants) -> Account {
        let credential = Credential { changed: time, identity: 0, password };
        let mut account = Account { credential, cleared: time, ..Account::default() };
        grants.scopes().for_each(|(database, held)| account.mark(database, held, (time, false)));
        account
    }

    /// A new account with no privileges, which takes the place of `previous`.
    pub fn create(
        previous: Option<&Account>,
        password: Option<Password>,
        now: Timestamp,
        identity: u64,
    ) -> Account {
        let time = previous.unwrap_or(&Account::default()).next_time(now);
        Account {
            created: (time, identity),
            dropped: previous.and_then(|previous| previous.dropped),
            replaces: previous.and_then(|previous| previous.replaces),
            credential: Credential { changed: time, identity, password },
            ..Account::default()
        }
    }

    pub fn exists(&self) -> bool {
        self.dropped < Some(self.created.0)
    }

    pub fn grants(&self) -> Grants {
        let held = |changes: &PrivilegeChanges| -> Privileges {
            let granted = changes.iter().filter(|(_, (_, is_revoked))| !is_revoked);
            granted.filter_map(|(name, _)| Privileges::from_name(name)).collect()
        };
        let databases = self.databases.iter().map(|(name, changes)| (name.clone(), held(changes)));
        let databases = databases.filter(|(_, held)| !held.is_empty()).collect();
        let are_from_format_1 = self.created == Default::default()
            && self.replaces == Some(self.cleared)
            && !self.changes().any(|(_, is_revoked)| is_revoked);
        Grants { everywhere: held(&self.everywhere), databases, are_from_format_1 }
    }

    pub fn set_password(&mut self, password: Option<Password>, now: Timestamp) {
        self.credential.changed = self.next_time(now);
        self.credential.password = password;
    }

    /// Gives an account that has no password the one from [`Credential::first`].
    pub(super) fn set_first_password(&mut self, first: &Credential) {
        let changed = first.changed.max(Timestamp(self.credential.changed.0.saturating_add(1)));
        self.credential = Credential { changed, ..first.clone() };
    }

    pub fn grant(&mut self, database: Option<&str>, privileges: Privileges, now: Timestamp) {
        self.mark(database, privileges, (self.next_time(now), false));
    }

    pub fn revoke(&mut self, database: Option<&str>, privileges: Privileges, now: Timestamp) {
        self.mark(database, privileges, (self.next_time(now), true));
    }

    pub fn revoke_all(&mut self, now: Timestamp) {
        self.cleared = self.next_time(now);
        self.prune();
    }

    pub fn remove(&mut self, now: Timestamp) {
        self.dropped = Some(self.next_time(now));
        self.prune();
    }

    /// Merges two versions of an account. The merge is commutative, associative and idempotent.
    pub(super) fn merge(self, other: Account) -> Account {
        let (mut later, earlier) =
            if self.created < other.created { (other, self) } else { (self, other) };
        later.dropped = later.dropped.max(earlier.dropped);
        later.replaces = later.replaces.max(earlier.replaces);
        if later.created == earlier.created {
            later.credential = later.credential.max(earlier.credential);
            later.cleared = later.cleared.max(earlier.cleared);
            merge_changes(&mut later.everywhere, earlier.everywhere);
            for (database, changes) in earlier.databases {
                merge_changes(later.databases.entry(database).or_default(), changes);
            }
        }
        later.prune();
        later
    }

    pub fn encode(&self) -> String {
        VERSION.to_owned() + &serde_json::to_string(self).expect("an account has only string keys")
    }

    pub(super) fn decode(value: &str) -> Option<Account> {
        serde_json::from_str(value.strip_prefix(VERSION)?).ok()
    }

    fn changes(&self) -> impl Iterator<Item = (Timestamp, bool)> {
        self.databases
            .values()
            .chain([&self.everywhere])
            .flat_map(PrivilegeChanges::values)
            .copied()
    }

    /// The time for a new change: `now`, or if need be a later time, so that it follows every change of the
    /// account that this node has seen, whatever the node's clock says.
    fn next_time(&self, now: Timestamp) -> Timestamp {
        let changes = self.changes().map(|(time, _)| time);
        let others = [self.created.0, self.credential.changed, self.cleared];
        let times = changes.chain(others).chain(self.dropped).chain(self.replaces);
        times.map(|time| Timestamp(time.0.saturating_add(1))).fold(now, Timestamp::max)
    }

    fn mark(&mut self, database: Option<&str>, privileges: Privileges, change: (Timestamp, bool)) {
        let changes = match database {
            Some(name) => self.databases.entry(name.to_ascii_lowercase()).or_default(),
            None => &mut self.everywhere,
        };
        changes.extend(privileges.iter_names().map(|(name, _)| (name.to_owned(), change)));
        self.databases.retain(|_, changes| !changes.is_empty());
    }

    /// Drops the data that no later merge can make valid again.
    fn prune(&mut self) {
        let Account { created, dropped, replaces, cleared, .. } = *self;
        if !self.exists() {
            *self = Account { created, dropped, replaces, ..Account::default() };
        }
        for changes in self.databases.values_mut().chain([&mut self.everywhere]) {
            changes.retain(|_, (time, _)| *time >= cleared);
        }
        self.databases.retain(|_, changes| !changes.is_empty());
    }
}

/// Keeps the later change of each privilege. If a grant and a revocation have the same time, the revocation
/// wins.
fn merge_changes(ours: &mut PrivilegeChanges, theirs: PrivilegeChanges) {
    for (privilege, change) in theirs {
        let kept = ours.entry(privilege).or_insert(change);
        *kept = change.max(*kept);
    }
}
