//! The step `verify`.

use std::time::Duration;

use understudy::admin::Verify;

use super::Expected;
use super::record::VerifyRun;
use crate::scenario::VerifyCall;
use crate::stage::Stage;
use crate::story::NodeId;

/// The command's `--timeout-secs`.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(10);

impl Stage<'_> {
    pub(super) async fn verify(&self, step: usize, node: NodeId, call: &VerifyCall) {
        let starts = vec![self.topology[node].http_address()];
        let verify = Verify { starts, patience: CATCH_UP_PATIENCE };
        let mut verdict = None;
        let command = self.simulated().run_command(node, async |host, config| {
            let found = verify.run(host, config).await.map_err(|error| error.to_string())?;
            verdict.insert(found).conclusion().map_err(str::to_owned)
        });
        let run = self.supervise(step, node, call.interrupt_within, command).await;
        self.record_command("verify", &run);
        let lines: Vec<String> = verdict.iter().flat_map(|verdict| verdict.lines()).collect();
        let any_outcome = call.any_outcome || call.differs || call.interrupt_within.is_some();
        self.check_ending(
            Expected::new(any_outcome, call.error.as_ref()),
            "verify",
            &run,
            &lines.join("\n"),
        );
        let verification =
            VerifyRun { node, time: run.ended, verdict, has_difference: call.differs };
        self.commands.borrow_mut().verifications.push(verification);
    }
}
