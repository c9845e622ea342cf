//! Creating and dropping databases on whatever kind of node this is.
//!
//! In a mesh, other nodes may lack a database that this one has, or the reverse. So a change that says
//! `IF NOT EXISTS` or `IF EXISTS`, which is what `is_lenient` means, is sent to them even if it changes
//! nothing here.

use std::time::Duration;

use super::{Client, Replication};
use crate::series::{Mutation, SeriesError};
use crate::store::Commit;

pub(crate) enum Creation {
    Made(Commit),
    /// The change went to a mesh, whose nodes may or may not have had the database.
    Shared(Commit),
    Existed,
}

pub(crate) enum Removal {
    Made(Commit),
    Absent,
    /// The client was interrupted while it waited for the database's write lock.
    Interrupted,
}

impl Replication {
    /// Whether clients may write in transactions. A mesh takes only the mutations that it can merge.
    pub fn takes_transactions(&self) -> bool {
        self.mesh.is_none()
    }

    /// Fails if another node may have changed a retention policy without this one having heard of it.
    pub async fn confirm_up_to_date(&self) -> Result<(), SeriesError> {
        if let Some(mesh) = &self.mesh {
            mesh.time.confirm_up_to_date().await?;
        }
        Ok(())
    }

    pub async fn create_database(
        &self,
        name: &str,
        is_lenient: bool,
        lock_wait: Duration,
    ) -> Result<Creation, SeriesError> {
        if self.mesh.is_none() {
            return Ok(self
                .store
                .create_database(name)
                .await?
                .map_or(Creation::Existed, Creation::Made));
        }
        if !is_lenient && self.store.latest().database(name).is_some() {
            return Ok(Creation::Existed);
        }
        self.submit(name, Mutation::CreateDatabase {}.into(), lock_wait).await.map(Creation::Shared)
    }

    pub async fn drop_database(
        &self,
        name: &str,
        is_lenient: bool,
        lock_wait: Duration,
        client: &Client,
    ) -> Result<Removal, SeriesError> {
        if self.mesh.is_none() {
            let dropped = tokio::select! {
                biased;
                dropped = self.peers.host.timeout(lock_wait, self.store.drop_database(name)) => dropped,
                () = client.interrupted() => return Ok(Removal::Interrupted),
            };
            let dropped = dropped.ok_or_else(|| SeriesError::Locked(name.to_owned()))??;
            return Ok(dropped.map_or(Removal::Absent, Removal::Made));
        }
        if !is_lenient && self.store.latest().database(name).is_none() {
            return Ok(Removal::Absent);
        }
        self.submit(name, Mutation::DropDatabase {}.into(), lock_wait).await.map(Removal::Made)
    }
}
