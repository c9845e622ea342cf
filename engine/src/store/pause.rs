//! An operator's order that a replicant apply no more records. It outlasts the process.

use serde::{Deserialize, Serialize};

use super::{Store, StoreError};
use crate::log::{Position, StateFile};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct PauseFile {
    /// Recovery applies the log up to here, so that readers see what they saw before.
    pub after: Option<Position>,
}

impl StateFile for PauseFile {
    const NAME: &str = "pause";
    const VERSION: u32 = 1;
}

impl Store {
    pub fn is_paused(&self) -> bool {
        self.context.paused_after.read(Option::is_some)
    }

    /// From now on records are stored and not applied. One call of this or [`Store::resume`] at a time.
    pub async fn pause(&self) -> Result<(), StoreError> {
        let history = self.history();
        let paused_after = &self.context.paused_after;
        paused_after.update(|after| *after = after.or(Some(history.applied())));
        // A batch may have been under way.
        history.settle().await?;
        self.save_pause(Some(history.applied())).await
    }

    pub async fn resume(&self) -> Result<(), StoreError> {
        if self.is_paused() {
            self.save_pause(None).await?;
            self.context.paused_after.set(None);
        }
        Ok(())
    }

    async fn save_pause(&self, after: Option<Position>) -> Result<(), StoreError> {
        let host = &self.context.host;
        let root = self.root().to_owned();
        let disk = host.disk.clone();
        Ok(host.blocking(move || PauseFile { after }.save(&*disk, &root)).await?)
    }
}
