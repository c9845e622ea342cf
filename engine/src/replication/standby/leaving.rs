//! Handles a data directory that has a role, when the config no longer describes a cluster.

use super::role::RoleState;
use crate::host::Host;
use crate::log::{Doing, FileError, StateFile};
use crate::replication::Standing;
use crate::store::Store;

/// The role that the directory had when it was last a member, unless it has left its cluster.
pub(crate) async fn former_standing(
    host: &Host,
    store: &Store,
) -> Result<Option<Standing>, FileError> {
    let disk = host.disk.clone();
    let root = store.root().to_owned();
    let state = host.blocking(move || RoleState::load(&*disk, &root)).await?;
    Ok(state.filter(|state| state.node == store.node()).map(|state| state.standing))
}

/// Forgets the role and its promises. What the node writes from now on belongs to a new generation.
pub(crate) async fn leave_cluster(host: &Host, store: &Store) -> Result<(), FileError> {
    let disk = host.disk.clone();
    let root = store.root().to_owned();
    let job = move || {
        let path = root.join(RoleState::NAME);
        disk.remove_file(&path).doing("remove", &path)?;
        disk.sync_directory(&root).doing("sync", &root)
    };
    host.blocking(job).await
}
