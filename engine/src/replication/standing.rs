//! A member's role and epoch, and why it was elected or is going on alone, as reports and commands name them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::host::Timestamp;
use crate::log::Epoch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Role {
    Primary,
    Standby,
    /// The node serves only reads and accepts no records, until an operator or a higher epoch gives it
    /// another role.
    DetectedBrokenConfig,
}

/// Reads the two roles that an operator can ask for.
impl FromStr for Role {
    type Err = String;

    fn from_str(text: &str) -> Result<Role, String> {
        match text {
            "primary" => Ok(Role::Primary),
            "standby" => Ok(Role::Standby),
            _ => Err(format!(
                "error assuming role '{text}'; valid roles are 'primary' and 'standby'"
            )),
        }
    }
}

/// A role, and the epoch at which it was taken. The epoch never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub role: Role,
    pub epoch: Epoch,
}

impl fmt::Display for Standing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Standing { role, epoch } = self;
        let article = if *role == Role::DetectedBrokenConfig { "in" } else { "a" };
        write!(formatter, "{article} {role} at epoch {epoch}")
    }
}

/// Why a primary acknowledges commits without its quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Alone {
    #[strum(to_string = "since its cluster is new or restored")]
    New,
    #[strum(to_string = "since a forced promotion left it no quorum")]
    Forced,
    #[strum(to_string = "as it was told to")]
    Told,
}

/// Why an election was held.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    strum::Display,
    strum::VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ElectionCause {
    PrimaryClosed,
    PrimarySilent,
    /// The winner had followed no primary since it started or stepped down.
    NoPrimary,
    Operator,
    /// The primary moved past an epoch that a member had promised to an unfinished election.
    Outbid,
}

/// A cluster's last election, as its winner has logged it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LastElection {
    pub epoch: Epoch,
    pub time: Timestamp,
    pub cause: ElectionCause,
}
