//! Names such as `@primary`, which a step may give in place of a node's.

use strum::VariantNames;

use super::{CrossClusterMode, Topology};

/// [`Selector::Primary`] as a step names it.
pub(crate) const PRIMARY: &str = "@primary";

/// Picks nodes by what they are at the moment when the step runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, VariantNames)]
pub(crate) enum Selector {
    #[strum(serialize = "@primary")]
    Primary,
    #[strum(serialize = "@standby")]
    Standby,
    #[strum(serialize = "@standbys")]
    Standbys,
    #[strum(serialize = "@replicant")]
    Replicant,
    #[strum(serialize = "@replicants")]
    Replicants,
    #[strum(serialize = "@receiver")]
    Receiver,
    #[strum(serialize = "@receivers")]
    Receivers,
    /// The node that has passed the mark for which the step waited.
    #[strum(serialize = "@mark")]
    Mark,
    /// The nodes that the step above was done to.
    #[strum(serialize = "@same")]
    Same,
}

impl Selector {
    /// Returns `None` for a name that does not begin with `@`.
    pub fn parse(name: &str) -> Result<Option<Selector>, String> {
        let unknown = |_| format!("`{name}` is none of {}", Selector::VARIANTS.join(", "));
        name.starts_with('@').then(|| name.parse().map_err(unknown)).transpose()
    }

    pub fn is_plural(self) -> bool {
        matches!(
            self,
            Selector::Standbys | Selector::Replicants | Selector::Receivers | Selector::Same
        )
    }

    /// Fails if no node of `topology` can ever be picked.
    pub fn check(self, topology: &Topology) -> Result<(), String> {
        let is_possible = match self {
            Selector::Primary => topology.mesh().is_empty(),
            Selector::Standby | Selector::Standbys => {
                topology.clusters().iter().any(|members| members.len() > 1)
            }
            Selector::Replicant | Selector::Replicants => !topology.replicants().is_empty(),
            Selector::Receiver | Selector::Receivers => {
                !topology.across_clusters(CrossClusterMode::Receiver).is_empty()
            }
            Selector::Mark | Selector::Same => true,
        };
        is_possible.then_some(()).ok_or_else(|| format!("no node of this scenario can be `{self}`"))
    }
}
