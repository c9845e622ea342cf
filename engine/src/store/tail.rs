//! Going back to a fork without a snapshot, which works while the database files hold nothing after it.
//!
//! 1. Close the history, with no checkpoint.
//! 2. Copy the records after the fork to a directory of their own, and name that in the node file.
//! 3. Cut them off the log.
//! 4. Open the history again, as a restart does.
//!
//! After a crash between steps 2 and 3 the node meets the fork again, and keeps the tail a second time.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::directory::{NodeFile, SetAsideEntry, SetAsideKind};
use super::manifest::Manifest;
use super::salvage::Definitions;
use super::{History, Store, StoreError, View};
use crate::host::DescriptorWait;
use crate::log::{Body, Position, StateFile};
use crate::marks::Mark;

/// What the records after a fork did.
#[derive(Default)]
struct TailContents {
    has_client_writes: bool,
    /// The rows of a database that was replaced whole are only in its file.
    replaces_a_database: bool,
    databases: BTreeSet<String>,
}

impl Store {
    /// Gives up the records after `fork`, which must never have been acknowledged. They are set aside,
    /// unless they are all terms and settings under `own_settings`. If only a snapshot can take this node
    /// back, nothing changes. Once started, this goes on even if the caller stops waiting.
    pub async fn set_aside_tail(
        self: &Arc<Store>,
        fork: Position,
        own_settings: &'static str,
    ) -> Result<(), StoreError> {
        // Take the lock while the caller still has the log to itself. Whoever comes after a cancelled caller
        // then waits for the job, and is not told of records that are about to go.
        let mut node = self.node_file.clone().lock_owned().await;
        let store = self.clone();
        let job = async move {
            let old = store.history();
            old.settle().await?;
            let manifest = old.manifest.lock().await;
            if manifest.position().max(old.log.acknowledged()) > fork {
                return Ok(());
            }
            let contents = old.read_tail(fork, own_settings).await?;
            if contents.replaces_a_database {
                return Ok(());
            }
            let (view, _) = old.view_latest().await?;
            old.log.close().await;
            old.end_tasks();
            let go_back = async {
                old.check_failure()?;
                if contents.has_client_writes {
                    store.keep_tail(&mut node, &old, view, fork, contents.databases).await?;
                }
                Mark::TailKept.hit();
                store.reopen_at(&old, fork).await
            };
            go_back.await.inspect_err(|error| old.log.fail(error))
        };
        self.context.host.uncancellable(job).await
    }

    /// Step 2. `view` is at the end of the tail.
    async fn keep_tail(
        &self,
        node: &mut NodeFile,
        old: &History,
        view: View,
        fork: Position,
        databases: BTreeSet<String>,
    ) -> Result<(), StoreError> {
        let number = node.next_number();
        let end = view.position();
        let time = self.context.host.wall_time();
        let mut next = NodeFile { last_tail: number, ..node.clone() };
        next.set_aside.push(SetAsideEntry { number, time, fork, end, kind: SetAsideKind::Tail });
        let job = {
            let context = self.context.clone();
            let directory = self.directory.clone();
            let log = old.log.clone();
            let before = node.clone();
            move || {
                let disk = &*context.host.disk;
                let layout = directory.layout(number);
                directory.sweep(&before)?;
                log.copy_after(fork, &layout.log())?;
                let written = databases.iter().filter_map(|name| view.catalog().get_visible(name));
                let written = written.map(|it| (it.name.clone(), it.pages.clone())).collect();
                Definitions::read(&context, end, written)?.save(disk, layout.root())?;
                Ok::<_, StoreError>(Manifest::default().save(disk, layout.root())?)
            }
        };
        self.context.host.blocking_with_descriptors(job).await?;
        self.save_node_file(&next).await?;
        *self.set_aside_entries.lock() = next.set_aside.clone();
        *node = next;
        tracing::warn!(
            "records {} to {end} were never acknowledged; they are set aside in {} and can be read \
             in understudy.set_aside",
            fork.next(),
            self.directory.layout(number).root().display()
        );
        Ok(())
    }

    /// Steps 3 and 4. Readers go on in the old history until the new one is ready.
    async fn reopen_at(&self, old: &History, fork: Position) -> Result<(), StoreError> {
        let context = &self.context;
        let log = old.log.clone();
        context.host.blocking_with_descriptors(move || log.cut_after(fork)).await?;
        let _no_checkpoint_starts = context.shared_files.lock().await;
        let old_pages = context.pool.next_serial();
        let mut wait = DescriptorWait::default();
        let new = loop {
            match History::open(context.clone(), old.layout.clone(), None).await {
                Ok(new) => break new,
                Err(error) => wait.pause_or_fail(&context.host, error).await?,
            }
        };
        assert_eq!(new.log.tip().position, fork, "the log was cut at the fork");
        new.acknowledge(old.log.acknowledged());
        *self.history.lock() = new;
        context.pool.retire_before(old_pages);
        Mark::TailSetAside.hit();
        Ok(())
    }
}

impl History {
    async fn read_tail(
        &self,
        fork: Position,
        own_settings: &str,
    ) -> Result<TailContents, StoreError> {
        let mut contents = TailContents::default();
        let mut reader = self.log.reader(fork);
        while reader.position() < self.log.durable() {
            for record in reader.read().await? {
                match Body::decode(&record.body)? {
                    Body::Term { .. } => continue,
                    Body::Setting { key, .. } if key.starts_with(own_settings) => continue,
                    Body::Transaction { database, .. } => {
                        contents.databases.insert(database.to_owned());
                    }
                    Body::ReplaceDatabase { .. } => contents.replaces_a_database = true,
                    _ => {}
                }
                contents.has_client_writes = true;
            }
        }
        Ok(contents)
    }
}
