//! What a node says of its place in the tree.

use std::time::Duration;

use super::plan::Plan;
use crate::client::ClientError;
use crate::stage::Client;
use crate::story::{Entry, EntryKind, NodeId, Story};

/// What one node says of itself.
#[derive(Clone, Debug, Default)]
pub(super) struct Sample {
    pub position: u64,
    pub applied_position: u64,
    pub first_position: u64,
    pub parent: Option<NodeId>,
    /// The state of the node's link to its parent. It is empty on a source.
    pub state: String,
    pub children: Vec<Option<NodeId>>,
}

/// A sample of each node that answered, by [`NodeId`].
#[derive(Clone, Debug, Default)]
pub(super) struct SampleRound {
    pub time: Duration,
    pub is_calm: bool,
    pub samples: Vec<Option<Sample>>,
}

impl SampleRound {
    /// What `node` said in this round, if it answered, for a violation's story.
    pub fn tell(&self, story: &Story, node: NodeId) -> Option<Entry> {
        let Sample { position, first_position, parent, children, .. } =
            self.samples[node.0].as_ref()?;
        let mut text = format!("says that its log holds positions {first_position} to {position}");
        text.extend(parent.map(|parent| format!(", that its parent is {}", story.name(parent))));
        let name = |child: &Option<NodeId>| child.map_or("a stranger", |child| story.name(child));
        text += &match children.is_empty() {
            true => ", and that it feeds nobody".to_owned(),
            false => format!(
                ", and that it feeds {}",
                Vec::from_iter(children.iter().map(name)).join(", ")
            ),
        };
        Some(story.entry(EntryKind::Reply, node, self.time, text))
    }
}

pub(super) async fn sample(
    plan: &Plan,
    client: &mut Client<'_>,
    node: NodeId,
) -> Result<Sample, ClientError> {
    let mut sample = Sample::default();
    let sql = "SELECT link, host, state, position, applied_position, first_position \
               FROM understudy.tree_status";
    for row in client.query(node, sql).await?.rows {
        let [link, host, state, position, applied, first] = &row[..] else { continue };
        let number = |cell: &str| cell.parse().unwrap_or(0);
        match link.as_str() {
            "self" => {
                sample.position = number(position);
                sample.applied_position = number(applied);
                sample.first_position = number(first);
            }
            "parent" => (sample.parent, sample.state) = (plan.at(host), state.clone()),
            "child" => sample.children.push(plan.at(host)),
            _ => {}
        }
    }
    Ok(sample)
}
