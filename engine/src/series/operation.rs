//! What can happen to a database of time series.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::points::POLICY_TAG;
use super::{FIRST_POLICY, Points, Stamp};
use crate::log::{DecodeError, Input};

const WRITE: u8 = 1;
const MUTATION: u8 = 2;

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Write(Points),
    Mutation(Mutation),
}

/// Every operation but a write. Its JSON is logged, and is what `/internal/replicate-mutation` takes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Mutation {
    CreateDatabase {},
    DropDatabase {},
    /// Creates or alters a retention policy.
    PutPolicy {
        name: String,
        /// Zero is for ever.
        duration_ns: u64,
        #[serde(default)]
        make_default: bool,
    },
    /// Removes a policy and its points.
    DropPolicy {
        name: String,
    },
    DropMeasurement {
        measurement: String,
    },
    Delete(Selection),
}

/// Points, chosen by what never changes about a point.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Selection {
    pub measurement: Option<String>,
    pub policy: Option<String>,
    /// The first and the last time, both included.
    pub from: i64,
    pub to: i64,
    pub tags: Option<Condition>,
    /// For an expiry, the stamp with which its policy had last been put. Any later change of that
    /// policy makes the expiry void, since its maker may not have heard of the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_version: Option<Stamp>,
}

/// Every point.
impl Default for Selection {
    fn default() -> Selection {
        Selection {
            measurement: None,
            policy: None,
            from: i64::MIN,
            to: i64::MAX,
            tags: None,
            policy_version: None,
        }
    }
}

/// A point that lacks a tag has the empty string for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Condition {
    Equals { tag: String, value: String },
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

impl Selection {
    pub(super) fn covers_measurement(&self, name: &str) -> bool {
        self.measurement.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(name))
    }

    /// Whether it selects a point of a measurement that it covers. `tag` looks up the point's tags.
    pub(super) fn covers<'a>(&self, time: i64, tag: &impl Fn(&str) -> &'a [u8]) -> bool {
        let has_policy =
            |policy: &String| policy_tag(policy).unwrap_or("").as_bytes() == tag(POLICY_TAG);
        (self.from..=self.to).contains(&time)
            && self.policy.as_ref().is_none_or(has_policy)
            && self.tags.as_ref().is_none_or(|condition| condition.holds(tag))
    }
}

/// What the points of a policy have in [`POLICY_TAG`].
pub(super) fn policy_tag(policy: &str) -> Option<&str> {
    (policy != FIRST_POLICY).then_some(policy)
}

impl Condition {
    fn holds<'a>(&self, tag: &impl Fn(&str) -> &'a [u8]) -> bool {
        match self {
            Condition::Equals { tag: name, value } => tag(name) == value.as_bytes(),
            Condition::Not(inner) => !inner.holds(tag),
            Condition::All(parts) => parts.iter().all(|part| part.holds(tag)),
            Condition::Any(parts) => parts.iter().any(|part| part.holds(tag)),
        }
    }

    /// Each tag that it names, and how deep it is nested there. An empty list names no tag.
    pub(super) fn leaves(&self) -> Vec<(Option<&str>, usize)> {
        let inner = match self {
            Condition::Equals { tag, .. } => return vec![(Some(tag), 0)],
            Condition::Not(inner) => std::slice::from_ref(&**inner),
            Condition::All(parts) | Condition::Any(parts) if parts.is_empty() => {
                return vec![(None, 0)];
            }
            Condition::All(parts) | Condition::Any(parts) => parts,
        };
        inner.iter().flat_map(Condition::leaves).map(|(tag, depth)| (tag, depth + 1)).collect()
    }
}

impl From<Mutation> for Operation {
    fn from(mutation: Mutation) -> Operation {
        Operation::Mutation(mutation)
    }
}

impl Operation {
    /// Whether it removes points, at once or as they grow old.
    pub fn is_removal(&self) -> bool {
        !matches!(
            self,
            Operation::Write(_)
                | Operation::Mutation(
                    Mutation::CreateDatabase {} | Mutation::PutPolicy { duration_ns: 0, .. }
                )
        )
    }

    /// Makes an expiry a plain delete, for a reader that has no versions of this mesh's policies.
    /// False if it is no expiry.
    pub fn forget_policy_version(&mut self) -> bool {
        match self {
            Operation::Mutation(Mutation::Delete(it)) => it.policy_version.take().is_some(),
            _ => false,
        }
    }

    pub fn encode_into(&self, output: &mut Vec<u8>) {
        match self {
            Operation::Write(points) => {
                output.push(WRITE);
                points.encode_into(output);
            }
            Operation::Mutation(mutation) => {
                output.push(MUTATION);
                serde_json::to_writer(output, mutation).expect("a mutation has only string keys");
            }
        }
    }

    pub fn decode(bytes: &Bytes) -> Result<Operation, DecodeError> {
        match Input(bytes).u8()? {
            WRITE => Points::decode(&bytes.slice(1..)).map(Operation::Write),
            MUTATION => serde_json::from_slice(&bytes[1..])
                .map(Operation::Mutation)
                .map_err(|_| DecodeError::Invalid("a mutation that this version does not know")),
            tag => Err(DecodeError::Unknown { what: "time-series operation", tag }),
        }
    }
}
