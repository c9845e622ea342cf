//! The network faults in force, which the simulated network and the real proxy both obey.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::story::NodeId;

#[derive(Clone, Debug)]
pub(crate) enum LinkFault {
    /// Nothing that a sender sends reaches a receiver.
    Cut { senders: Vec<NodeId>, receivers: Vec<NodeId> },
    /// Nothing passes between the node and its clients.
    Clients(NodeId),
    /// Applies to all that the node sends to `peers`, and receives from them.
    Slow {
        node: NodeId,
        peers: Vec<NodeId>,
        latency: Duration,
        bytes_per_second: Option<NonZeroU64>,
    },
    /// The node's name points to an address where nobody answers.
    StaleName(NodeId),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Links(pub Vec<LinkFault>);

/// What it costs to send some bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Delay {
    /// The link carries nothing else for this long.
    pub sending: Duration,
    pub travelling: Duration,
}

impl Links {
    pub fn is_cut(&self, from: NodeId, to: NodeId) -> bool {
        self.0.iter().any(|fault| {
            matches!(fault, LinkFault::Cut { senders, receivers }
                if from != to && senders.contains(&from) && receivers.contains(&to))
        })
    }

    pub fn cuts_off_clients(&self, of: NodeId) -> bool {
        self.0.iter().any(|fault| matches!(fault, LinkFault::Clients(node) if *node == of))
    }

    /// Whether a connection can be opened. That needs both directions of the link, and a name that points
    /// to the right address.
    pub fn can_dial(&self, from: NodeId, to: NodeId) -> bool {
        let stale = |fault: &LinkFault| matches!(fault, LinkFault::StaleName(node) if *node == to);
        !self.is_cut(from, to) && !self.is_cut(to, from) && !self.0.iter().any(stale)
    }

    pub fn delay(&self, from: NodeId, to: NodeId, bytes: usize) -> Delay {
        let mut delay = Delay::default();
        for fault in &self.0 {
            if let LinkFault::Slow { node, peers, latency, bytes_per_second } = fault
                && from != to
                && (from == *node && peers.contains(&to) || to == *node && peers.contains(&from))
            {
                let micros = bytes_per_second.map_or(0, |rate| bytes as u64 * 1_000_000 / rate);
                delay.sending = delay.sending.max(Duration::from_micros(micros));
                delay.travelling += *latency;
            }
        }
        delay
    }
}
