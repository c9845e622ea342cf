//! The operations on a time-series database: writes and mutations.

use std::collections::BTreeSet;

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
        /// How long points are kept. Zero means for ever.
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

/// A set of points, chosen by what never changes about a point: its measurement, policy, time and tags.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Selection {
    pub measurement: Option<String>,
    pub policy: Option<String>,
    /// The first and the last time, both included.
    pub from: i64,
    pub to: i64,
    pub tags: Option<Condition>,
    /// Set only for an expiry: the stamp of the last `PutPolicy` of its policy that the expiring node knew
    /// of. Any later change of the policy makes the expiry void, since that node may not have heard of the
    /// change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy_version: Option<Stamp>,
}

/// The default selects every point.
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

/// A condition on a point's tags. A point that lacks a tag has the empty string for it.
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

    /// Whether the selection includes a point, given that it covers the point's measurement. `tag` looks up
    /// the point's tags.
    pub(super) fn covers<'a>(&self, time: i64, tag: &impl Fn(&str) -> &'a [u8]) -> bool {
        let has_policy =
            |policy: &String| policy_tag(policy).unwrap_or("").as_bytes() == tag(POLICY_TAG);
        (self.from..=self.to).contains(&time)
            && self.policy.as_ref().is_none_or(has_policy)
            && self.tags.as_ref().is_none_or(|condition| condition.holds(tag))
    }
}

/// The value that the points of `policy` have in [`POLICY_TAG`]. Those of [`FIRST_POLICY`] have none.
pub(crate) fn policy_tag(policy: &str) -> Option<&str> {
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

    /// The values of which `tag` must have one for the condition to hold, or `None` if it may have any.
    pub fn values_of(&self, tag: &str) -> Option<BTreeSet<&str>> {
        match self {
            Condition::Equals { tag: name, value } => {
                name.eq_ignore_ascii_case(tag).then(|| [&**value].into())
            }
            Condition::Not(_) => None,
            Condition::All(parts) => {
                parts.iter().filter_map(|it| it.values_of(tag)).min_by_key(BTreeSet::len)
            }
            Condition::Any(parts) => parts.iter().try_fold(BTreeSet::new(), |mut all, part| {
                all.extend(part.values_of(tag)?);
                Some(all)
            }),
        }
    }

    pub fn tags(&self) -> BTreeSet<&str> {
        self.leaves().into_iter().filter_map(|(tag, _)| tag).collect()
    }

    /// Each tag that the condition names, with the depth at which it is nested. An empty `All` or `Any` gives
    /// a leaf with no tag.
    pub fn leaves(&self) -> Vec<(Option<&str>, usize)> {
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
    /// Whether the operation removes points, at once or as they grow old.
    pub fn is_removal(&self) -> bool {
        !matches!(
            self,
            Operation::Write(_)
                | Operation::Mutation(
                    Mutation::CreateDatabase {} | Mutation::PutPolicy { duration_ns: 0, .. }
                )
        )
    }

    /// Turns an expiry into a plain delete, for a reader that does not know the versions of this mesh's
    /// policies. Returns false if the operation is not an expiry.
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
