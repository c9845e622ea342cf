//! Pausing replay: an operator can tell a replicant to apply no more records. The pause is stored in a
//! file, so it survives a restart.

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

    /// Pauses replay: from now on, records are logged but not applied. Calls of this and of
    /// [`Store::resume`] must not overlap.
    pub async fn pause(&self) -> Result<(), StoreError> {
        let history = self.history();
        let paused_after = &self.context.paused_after;
        paused_after.update(|after| *after = after.or(Some(history.applied())));
        // Replay may be in the middle of a batch. Wait for it, so that the saved position includes that
        // batch.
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
