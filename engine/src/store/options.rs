//! What a node tells its store when it opens it.

use std::sync::Arc;

use super::{Acknowledger, BadSetting, FollowerOptions, SetUp};
use crate::config::StorageConfig;
use crate::log::{Holds, Position};

/// Decodes a setting's value, given its key and the value, and says what is wrong with it.
pub(crate) type CheckSetting = fn(&str, &str) -> Result<(), BadSetting>;

pub(crate) struct StoreOptions {
    pub config: StorageConfig,
    pub set_up: SetUp,
    pub follower: Option<FollowerOptions>,
    pub acknowledger: Acknowledger,
    pub holds: Arc<Holds>,
    /// Validates each setting that is read from a manifest or a record. A setting that fails is never
    /// installed, so code that reads a setting can rely on it to decode.
    pub check_setting: CheckSetting,
    /// What a client is told when it writes to a database that is a [copy](super::copies).
    pub copy_refusal: &'static str,
    /// If recovery cannot apply the record at this position, it sets the history aside and continues from
    /// the record before.
    pub set_aside_from: Option<Position>,
}

impl StoreOptions {
    /// For a store that does not replicate.
    pub fn plain(config: StorageConfig, set_up: SetUp) -> StoreOptions {
        StoreOptions {
            config,
            set_up,
            follower: None,
            acknowledger: Acknowledger::Disk,
            holds: Arc::default(),
            check_setting: |_, _| Ok(()),
            copy_refusal: "it is a copy",
            set_aside_from: None,
        }
    }
}
