//! The metadb's decisions. A node's host is its name with `:1`, and the source is `s`.

use super::registry::{MetadbRows, Registry};
use super::*;
use crate::config::{Config, Format};
use crate::host::Timestamp;
use crate::store::TableFilter;

fn config(section: &str) -> TreeConfig {
    Config::parse(&format!("physrep: {{{section}}}"), Format::Yaml).unwrap().physrep.unwrap()
}

fn node(name: &str) -> NodeName {
    NodeName { name: name.to_owned(), host: format!("{name}:1") }
}

fn report(name: &str, parent: Option<&str>) -> Keepalive {
    let source = (name != "s").then(|| "s".to_owned());
    let profile = Profile { source, position: Position(50), ..Profile::default() };
    Keepalive { parent: parent.map(node), profile, ..Keepalive::of(node(name)) }
}

/// Builds a tree from edges such as `"s>a a>b"`.
fn tree<'a>(config: &'a TreeConfig, edges: &str) -> Registry<'a> {
    let mut registry = Registry { config, now: Timestamp(0), contents: MetadbRows::default() };
    registry.keep_alive(&report("s", None));
    for (parent, child) in edges.split_whitespace().filter_map(|edge| edge.split_once('>')) {
        assert!(registry.keep_alive(&report(child, Some(parent))));
    }
    registry
}

impl Registry<'_> {
    fn offer(&mut self, report: Keepalive) -> String {
        let source_hosts = vec!["s:1".to_owned()];
        let avoid = Vec::new();
        let registration = Registration { report, source_hosts, avoid, needs_snapshot: false };
        Vec::from_iter(self.register(&registration).into_iter().map(|it| it.node.name)).join(" ")
    }

    fn offer_to(&mut self, name: &str) -> String {
        self.offer(report(name, None))
    }

    /// Advances the clock, and then sends keepalives for only the nodes in `alive`.
    fn wait(&mut self, seconds: i64, alive: &str) {
        self.now.0 += seconds * 1_000_000;
        for name in alive.split_whitespace() {
            self.keep_alive(&self.last_report(&node(name)).unwrap());
        }
    }

    fn profile(&mut self, name: &str) -> &mut Profile {
        &mut self.contents.nodes.get_mut(&node(name)).unwrap().profile
    }
}

#[test]
fn candidates_come_by_tier_and_then_load_and_never_from_below() {
    let config = config("fanout: 2, max_candidates: 3");
    assert_eq!(tree(&config, "s>a s>b a>c c>d").offer_to("x"), "b a c");
    assert_eq!(tree(&config, "s>a s>b a>c c>d").offer_to("a"), "s b");
}

#[test]
fn a_reservation_takes_a_place_until_it_lapses() {
    let config = config("fanout: 2");
    let mut registry = tree(&config, "");
    assert_eq!(["a", "b", "c"].map(|name| registry.offer_to(name)), ["s", "s", ""]);
    assert!(registry.keep_alive(&report("a", Some("s"))));
    assert!(!registry.keep_alive(&report("c", Some("s"))));

    registry.wait(20, "s a");
    assert_eq!(registry.offer_to("b"), "s a");
    registry.wait(20, "s a");
    assert_eq!(registry.offer_to("c"), "s a");
}

#[test]
fn a_silent_node_is_not_offered_nor_is_its_subtree_and_later_it_is_hung() {
    let config = config("fanout: 1");
    let mut registry = tree(&config, "s>a a>b");
    registry.profile("a").position = Position(7);
    registry.wait(31, "s b");
    assert_eq!(registry.offer_to("x"), "s");
    let floor = |registry: &Registry| registry.floor(&node("s"), &Profile::default());
    assert_eq!((registry.mark_hung(), floor(&registry)), (vec![], Some(Position(7))));

    registry.wait(30, "s b x");
    assert_eq!((registry.mark_hung(), floor(&registry)), (vec![node("a")], Some(Position(50))));
    assert_eq!(registry.mark_hung(), []);
}

#[test]
fn a_node_with_the_log_beats_a_snapshot() {
    let config = config("");
    let mut registry = tree(&config, "s>a");
    registry.profile("s").first_position = Position(52);
    assert_eq!(registry.offer_to("x"), "a");
    registry.profile("a").first_position = Position(52);
    assert_eq!(registry.offer_to("x"), "s a");
}

#[test]
fn a_filtered_node_gives_way_to_one_that_it_cannot_seed() {
    let config = config("fanout: 1");
    let mut registry = tree(&config, "s>a");
    registry.profile("a").filter = TableFilter::of(&["t"]);
    registry.profile("a").first_position = Position(99);
    assert_eq!(registry.offer_to("x"), "s");
    assert!(!registry.keep_alive(&report("a", Some("s"))));
}

#[test]
fn a_cycle_is_refused_and_a_lower_fanout_sheds_only_the_excess() {
    let config = config("fanout_override: {s: 3}");
    let mut registry = tree(&config, "s>a s>b s>c a>d");
    assert_eq!(registry.offer(report("d", Some("a"))), "a b c");
    registry.contents.fanouts.insert("s".to_owned(), 2);
    let kept = ["b", "c", "a"].map(|name| registry.keep_alive(&report(name, Some("s"))));
    assert_eq!(kept, [false, true, true]);
    assert!(!registry.keep_alive(&report("a", Some("d"))));
}

#[test]
fn only_the_nodes_above_hold_the_log() {
    let config = config("");
    let mut registry = tree(&config, "s>a s>b a>c c>d");
    registry.profile("d").position = Position(3);
    let floor = |name| registry.floor(&node(name), &report(name, None).profile).map(|it| it.0);
    assert_eq!(["s", "a", "b", "c", "d"].map(floor), [Some(3), Some(3), None, Some(3), None]);
}

#[test]
fn reverse_rows_match_by_address_host_or_group() {
    let config = config("host_groups: {prod: 's:1', dev: 'a:1,b:1'}");
    let mut registry = tree(&config, "");
    let at = |name: &str, host: &str| NodeName { name: name.to_owned(), host: host.to_owned() };
    for (source_host, is_match) in [("s:1", true), ("s", true), ("prod", true), ("dev", false)] {
        registry.contents.reverse = vec![(at("a", "dev"), at("s", source_host))];
        let expected = if is_match { vec![at("a", "a:1"), at("a", "b:1")] } else { Vec::new() };
        assert_eq!(registry.targets(&report("s", None)), expected);
    }
    for (host, waits) in
        [("a:1", true), ("dev", true), ("beta", true), ("prod", false), ("a:2", false)]
    {
        registry.contents.reverse = vec![(at("a", host), node("s"))];
        assert_eq!(registry.waits(&report("a", None)), waits, "{host}");
    }
}
