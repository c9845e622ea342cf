//! The step `backup`.

use futures_util::FutureExt;
use understudy::admin::Backup;

use super::Expected;
use super::record::BackupRun;
use crate::scenario::BackupCall;
use crate::stage::{OPERATOR_PATIENCE, Stage};
use crate::story::NodeId;
use crate::world::simulated::BACKUP_DIRECTORY;

impl Stage<'_> {
    pub(super) async fn back_up(&self, step: usize, node: NodeId, call: &BackupCall) {
        let source = self.named_or(call.from.as_ref(), node);
        let address = self.topology[source].http_address();
        let line =
            format!("backup {address}{}", if call.follow.is_some() { " --follow" } else { "" });
        let backup = Backup { source: address, directory: BACKUP_DIRECTORY.into() };
        let stopped = call.follow.map(async |span| self.world.sleep(span.0).await);
        let command = self.simulated().run_command(node, async |host, config| {
            backup.run(host, config, stopped.map(FutureExt::boxed_local), &drop).await
        });
        let run = self.supervise(step, node, call.interrupt_within, command).await;
        self.record_command(&line, &run);
        let any_outcome = call.any_outcome || call.interrupt_within.is_some();
        self.check_ending(Expected::new(any_outcome, call.error.as_ref()), &line, &run, "");

        let source_at_rest = match self.is_over() && run.success().is_some() {
            true => self.client(OPERATOR_PATIENCE).dump(source).await.ok(),
            false => None,
        };
        self.commands.borrow_mut().backups.push(BackupRun { run, source, source_at_rest });
    }
}
