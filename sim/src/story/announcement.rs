//! Turns what a node logs about its role into an event of the story.

use std::time::Duration;

use super::{EventKind, Standing, Story, Voter, VoterList};

impl Story {
    /// The event that a log line about a node's role announces, if any. `field` gives the line's fields.
    pub(super) fn announced(&self, field: impl Fn(&str) -> Option<String>) -> Option<EventKind> {
        let field = |name| field(name).map(|text| text.trim_matches('"').to_owned());
        let epoch = || field("epoch")?.parse().ok();
        Some(if field("elected").is_some() {
            EventKind::Elected { epoch: epoch()?, cause: field("cause")? }
        } else if let Some(ids) = field("voters") {
            let mut voters = Vec::from_iter(ids.split_terminator(',').map(|id| self.voter(id)));
            voters.sort_by_key(|voter| voter.node);
            EventKind::Voters(VoterList { epoch: epoch()?, voters })
        } else if let Some(role) = field("role") {
            EventKind::Standing(Standing { role: role.parse().ok()?, epoch: epoch()? })
        } else if let Some(is_alone) = field("alone") {
            EventKind::Alone(is_alone.parse().ok()?)
        } else {
            EventKind::Identified(field("node")?)
        })
    }

    fn voter(&self, id: &str) -> Voter {
        let mut events = self.events.iter();
        let named = events.find(|it| matches!(&it.what, EventKind::Identified(own) if own == id));
        let node = named.map(|event| event.node);
        let name = match node {
            Some(node) if self.id_of(node, Duration::MAX) == Some(id) => self.name(node).to_owned(),
            Some(node) => format!("the former {}", self.name(node)),
            None => id.to_owned(),
        };
        Voter { node, id: id.to_owned(), name }
    }
}
