//! The passwords that a run has given to accounts.
//!
//! The nodes may disagree on a password. While a change replicates, the primary expects the new password, a
//! lagging standby the old one, and a wiped standby none. So the keyring keeps them all, and says in which
//! order to try them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use crate::scenario::{Action, Scenario};
use crate::story::NodeId;

pub(crate) const ROOT: &str = "root";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub user: String,
    /// Empty for no password.
    pub password: String,
}

impl Key {
    pub fn new(user: &str, password: &str) -> Key {
        Key { user: user.to_owned(), password: password.to_owned() }
    }

    /// The key that a new server accepts: `root` with no password.
    pub fn first() -> Key {
        Key::new(ROOT, "")
    }
}

#[derive(Clone, Default)]
pub(crate) struct Keyring {
    /// The keys in the statements that clients have sent so far, the oldest first.
    given: RefCell<Vec<Key>>,
    /// The keys in the `user` and `password` fields of steps. If a statement sets a password by its hash,
    /// these are the only source of the password itself.
    spelled_out: Vec<Key>,
    /// The key with which the simulator last got in to each node as an administrator.
    last_used: RefCell<BTreeMap<NodeId, Key>>,
    is_root_in_play: Cell<bool>,
}

impl Keyring {
    pub(super) fn new(scenario: &Scenario) -> Keyring {
        let steps = scenario.timeline.iter().chain(&scenario.finally);
        let spelled_out = steps.filter_map(|step| {
            let (user, password) = match &step.action {
                Action::Sql(call) => (&call.user, &call.password),
                Action::Http(call) => (&call.user, &call.password),
                _ => return None,
            };
            Some(Key::new(user.as_deref().unwrap_or(ROOT), password.as_deref()?))
        });
        Keyring { spelled_out: spelled_out.collect(), ..Keyring::default() }
    }

    /// Copies the keyring for another set of nodes. The copy does not remember which key last worked on
    /// each node.
    pub fn for_other_nodes(&self) -> Keyring {
        Keyring { last_used: RefCell::default(), ..self.clone() }
    }

    pub fn add(&self, key: Key) {
        let mut given = self.given.borrow_mut();
        given.retain(|known| *known != key);
        given.push(key);
    }

    /// Notes that a client is about to send a statement that may change `root`.
    pub fn put_root_in_play(&self) {
        self.is_root_in_play.set(true);
    }

    /// Whether any statement may have changed `root`. Until then, `root` has every privilege and no
    /// password on every node.
    pub fn is_root_in_play(&self) -> bool {
        self.is_root_in_play.get()
    }

    /// The keys that a user may have, the newest first. There is always one.
    pub fn keys_of(&self, user: &str) -> Vec<Key> {
        let given = self.given.borrow();
        let own = given.iter().rev().filter(|key| key.user == user).cloned();
        let mut keys: Vec<Key> = own.collect();
        if user == ROOT || keys.is_empty() {
            keys.push(Key::new(user, ""));
        }
        distinct(keys.into_iter())
    }

    pub fn last_used(&self, node: NodeId) -> Key {
        self.last_used.borrow().get(&node).cloned().unwrap_or_else(Key::first)
    }

    pub fn note_use(&self, node: NodeId, key: Key) {
        self.last_used.borrow_mut().insert(node, key);
    }

    /// The keys that may be an administrator's on a node, the likeliest first. A wrong password is
    /// costly: the server hashes it, and slows down a client that gives several.
    pub fn administrator_keys(&self, node: NodeId) -> Vec<Key> {
        if !self.is_root_in_play() {
            return vec![Key::first()];
        }
        let likely = [self.last_used(node)].into_iter().chain(self.keys_of(ROOT));
        let given = self.given.borrow();
        distinct(likely.chain(given.iter().rev().chain(&self.spelled_out).cloned()))
    }
}

fn distinct(keys: impl Iterator<Item = Key>) -> Vec<Key> {
    let mut distinct = Vec::new();
    for key in keys {
        if !distinct.contains(&key) {
            distinct.push(key);
        }
    }
    distinct
}
