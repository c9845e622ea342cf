//! Accounts in a mesh that is being upgraded.
//!
//! A node at format level 1 stores an account in the current format and passes it on, but cannot read it, and
//! keeps using the account as it was before. It would let in a user that the others have dropped. So while
//! the mesh has such a member, accounts must be changed on that member, which writes the format that all
//! nodes read.

use std::collections::BTreeMap;

use super::Mesh;
use super::settings::Member;
use crate::accounts::Accounts;
use crate::store::StoreError;

impl Mesh {
    pub(in crate::replication) fn check_all_read_accounts(&self) -> Result<(), StoreError> {
        let Some((node, Member { address, level, .. })) = self.members.outdated().pop_first()
        else {
            return Ok(());
        };
        Err(StoreError::Refused(format!(
            "node {node} at {address} is at {level}, and would not see this change of accounts; \
             make the change on that node, upgrade it first, or, if it is gone, CALL \
             remove_mesh_node({node})"
        )))
    }

    /// Sends the accounts again once one of the `outdated` members has been upgraded. Until then that node
    /// only stored the greater of two values for an account, so it has yet to merge them properly.
    pub(super) async fn welcome_upgraded(
        &self,
        outdated: &mut BTreeMap<u32, Member>,
    ) -> Result<(), StoreError> {
        let still_outdated = self.members.outdated();
        if outdated.keys().any(|node| !still_outdated.contains_key(node)) {
            let latest = self.store.latest();
            let accounts = Accounts { settings: latest.settings(), first_password: None };
            for (key, value) in accounts.beyond_format_1().collect::<Vec<_>>() {
                drop(self.share(key, value).await?);
            }
        }
        *outdated = still_outdated;
        Ok(())
    }

    /// A status message for each outdated node that misses a change of accounts despite the check above. That
    /// happens if the node joined after the change, or if the change set `root`'s password at a start.
    pub(super) fn nodes_missing_accounts(&self) -> BTreeMap<u32, String> {
        let latest = self.store.latest();
        let accounts = Accounts { settings: latest.settings(), first_password: None };
        let missing = self
            .members
            .outdated()
            .into_iter()
            .filter(|_| accounts.beyond_format_1().next().is_some());
        let explain = |(node, Member { address, level, .. })| {
            (
                node,
                format!(
                    "{address} is at {level}, and some changes of accounts wait for its upgrade"
                ),
            )
        };
        missing.map(explain).collect()
    }
}
