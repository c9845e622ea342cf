use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::*;
use crate::host::Timestamp;

/// `bob` as format 1 stores him, with the password `password`.
const BOB_IN_FORMAT_1: &str = r#"00000000000000000050 {"password":{"caching_sha2":null,"native":"2470c0c06dee42fd1618bb99005adca2ec9d1e19"},"grants":{"everywhere":["read"],"databases":{"app":["write","schema"],"own":["administer"]}}}"#;

/// A node's settings, and each value that it has sent to its peers.
#[derive(Clone, Default)]
struct Node {
    settings: Settings,
    sent: Vec<(String, String)>,
}

fn bob() -> AccountName {
    AccountName::new("bob", "%").unwrap()
}

fn password(text: &str) -> Option<Password> {
    Password::new(text.as_bytes(), Method::Native, [0; 20])
}

impl Node {
    fn accounts(&self) -> Accounts<'_> {
        Accounts { settings: &self.settings, first_password: None }
    }

    fn take(&mut self, key: &str, value: &str) {
        for (key, value) in merge(&self.settings, key, value) {
            match value.is_empty() {
                true => self.settings.remove(&key),
                false => self.settings.insert(key, value),
            };
        }
    }

    fn hear(&mut self, other: &Node) {
        other.sent.iter().for_each(|(key, value)| self.take(key, value));
    }

    fn put(&mut self, key: String, value: String) {
        self.take(&key, &value);
        self.sent.push((key, value));
    }

    fn create(&mut self, name: &AccountName, time: i64) {
        let previous = self.accounts().logged(name);
        let account = Account::create(previous.as_ref(), password("p"), Timestamp(time), 7);
        self.put(name.keys().current, account.encode());
    }

    fn change(&mut self, change: impl FnOnce(&mut Account)) {
        let Some(mut account) = self.accounts().get(&bob()) else { return };
        change(&mut account);
        self.put(bob().keys().current, account.encode());
    }

    fn held(&self) -> Option<Privileges> {
        self.accounts().get(&bob()).map(|bob| bob.grants().on(Some("app")))
    }
}

#[test]
fn no_other_change_undoes_a_drop_or_a_revocation() {
    type Change = fn(&mut Account);
    let removals: [(Change, _); 3] = [
        (|bob| bob.remove(Timestamp(-5)), None),
        (|bob| bob.revoke(Some("APP"), Privileges::INSERT, Timestamp(-5)), Some(false)),
        (|bob| bob.revoke_all(Timestamp(-5)), Some(false)),
    ];
    let others: [Change; 3] = [
        |bob| bob.set_password(password("new"), Timestamp(9000)),
        |bob| bob.grant(Some("app"), Privileges::TRIGGER, Timestamp(9000)),
        |bob| bob.revoke(Some("app"), Privileges::DELETE, Timestamp(9000)),
    ];
    let mut created = Node::default();
    let mut stored = Node::default();
    created.create(&bob(), 100);
    created.change(|bob| bob.grant(Some("app"), Privileges::WRITE, Timestamp(200)));
    stored.put(bob().keys().format_1, BOB_IN_FORMAT_1.to_owned());
    for start in [created, stored] {
        for ((removal, inserts), other) in removals.iter().flat_map(|it| others.map(|o| (it, o))) {
            let mut a = start.clone();
            let mut b = start.clone();
            a.change(removal);
            b.change(other);
            a.hear(&b);
            b.hear(&a);
            assert_eq!(a.settings, b.settings);
            assert_eq!(a.held().map(|held| held.contains(Privileges::INSERT)), *inserts);
        }
    }
}

#[test]
fn a_new_account_gets_nothing_that_was_granted_to_an_old_one_of_its_name() {
    let mut a = Node::default();
    a.create(&bob(), 100);
    let mut b = a.clone();
    a.change(|bob| bob.remove(Timestamp(0)));
    a.create(&bob(), 0);
    b.change(|bob| bob.grant(Some("app"), Privileges::SELECT, Timestamp(9000)));
    a.hear(&b);
    assert_eq!(a.held(), Some(Privileges::empty()));
}

#[test]
fn nodes_agree_whatever_the_order_and_however_often_they_hear() {
    for seed in 0..300 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut below = |bound: usize| rng.next_u32() as usize % bound;
        let mut nodes = [(); 3].map(|()| Node::default());
        for _ in 0..25 {
            let time = Timestamp(below(60) as i64);
            let other = nodes[below(3)].clone();
            let privileges = Privileges::from_bits_truncate(below(8) as u32);
            let node = &mut nodes[below(3)];
            let scope = [None, Some("app")][below(2)];
            match below(10) {
                0 => node.create(&bob(), time.0),
                1 => node.change(|bob| bob.remove(time)),
                2 => node.change(|bob| bob.revoke_all(time)),
                3 => node.change(|bob| bob.set_password(password(&time.to_string()), time)),
                4 => node.change(|bob| bob.grant(scope, privileges, time)),
                5 => node.change(|bob| bob.revoke(scope, privileges, time)),
                6 => {
                    let body = [" null", &BOB_IN_FORMAT_1[20..]][below(2)];
                    node.put(bob().keys().format_1, format!("{:020}{body}", time.0));
                }
                7 => other.settings.iter().for_each(|(key, value)| node.take(key, value)),
                _ => node.hear(&other),
            }
        }
        let mut all: Vec<_> = nodes.iter().flat_map(|node| node.sent.clone()).collect();
        for node in &mut nodes {
            (0..all.len()).for_each(|place| all.swap(place, below(place + 1)));
            all.iter().for_each(|(key, value)| node.take(key, value));
        }
        assert!(nodes.iter().all(|node| node.settings == nodes[0].settings), "seed {seed}");
    }
}

#[test]
fn format_1_is_read_and_its_hashes_go_with_the_password() {
    let mut node = Node::default();
    node.put(bob().keys().format_1, BOB_IN_FORMAT_1.to_owned());
    let stored = node.accounts().get(&bob()).unwrap();
    let expected = [
        (None, Privileges::READ),
        (Some("app"), Privileges::WRITE | Privileges::SCHEMA),
        (Some("own"), Privileges::DATA | Privileges::GRANT_OPTION),
    ];
    assert_eq!(stored.grants().scopes().collect::<Vec<_>>(), expected);
    assert!(stored.credential.password.as_ref().unwrap().accepts(Proof::Clear(b"password")));
    assert_eq!(node.accounts().beyond_format_1().count(), 0);

    node.change(|bob| bob.set_password(password("new"), Timestamp(0)));
    node.take(&bob().keys().format_1, BOB_IN_FORMAT_1);
    let changed = node.accounts().get(&bob()).unwrap();
    assert!(changed.grants() == stored.grants() && changed.credential.succeeds(&stored.credential));
    assert!(node.settings.values().all(|value| !value.contains("2470c0")));
    assert_eq!(node.accounts().beyond_format_1().count(), 1);

    assert!(changed.grants().has_format_1_right(Privileges::SCHEMA, "app"));
    node.change(|bob| bob.revoke(Some("app"), Privileges::INSERT, Timestamp(0)));
    assert!(
        !node
            .accounts()
            .get(&bob())
            .unwrap()
            .grants()
            .has_format_1_right(Privileges::SCHEMA, "app")
    );
}

#[test]
fn the_first_password_of_a_new_node_undoes_nothing() {
    let root = AccountName::root();
    let start = |text, time| {
        let first = Credential::first(password(text).unwrap(), Timestamp(time), 1);
        let mut node = Node::default();
        let accounts = Accounts { settings: &node.settings, first_password: Some(&first) };
        node.put(root.keys().current, accounts.get(&root).unwrap().encode());
        node
    };
    let password_of = |node: &Node| node.accounts().get(&root).unwrap().credential.password;
    let mut old = start("old", 100);
    old.hear(&start("joiner", 200));
    assert_eq!(password_of(&old), password("old"));

    let mut stored = Node::default();
    stored.put(root.keys().format_1, BOB_IN_FORMAT_1.to_owned());
    let before = stored.accounts().get(&root).unwrap();
    stored.hear(&start("joiner", 200));
    assert_eq!(stored.accounts().get(&root), Some(before));
}

#[test]
fn the_closest_host_wins() {
    let mut node = Node::default();
    for (user, host) in [
        ("app", "%"),
        ("app", "10.%"),
        ("app", "10.0.0.7"),
        ("app", "localhost"),
        ("app@x", "10.0.%"),
        ("app@%/2", "%"),
    ] {
        node.create(&AccountName::new(user, host).unwrap(), 0);
    }
    for (client, host) in [
        ("192.0.2.1", "%"),
        ("10.0.0.70", "10.%"),
        ("::ffff:10.0.0.7", "10.0.0.7"),
        ("::1", "localhost"),
    ] {
        assert_eq!(node.accounts().find("app", client.parse().unwrap()).unwrap().0.host, host);
    }
    assert!(node.accounts().find("ap", "::1".parse().unwrap()).is_none());
    assert_eq!(node.accounts().all().len(), 7);
}
