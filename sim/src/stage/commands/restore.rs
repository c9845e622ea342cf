//! The step `restore`. It restores onto a spare machine, cuts that machine's power, and starts a lone
//! server there, which it reads as any client would.

use understudy::admin::{Restore, RestorePoint, Restored};
use understudy::host::Timestamp;

use super::Expected;
use super::record::{CommandRun, LoggedRecord, RestoreRun, RestoredContents, ServerContents};
use crate::client::ClientError;
use crate::scenario::RestoreCall;
use crate::stage::{Client, OPERATOR_PATIENCE, Stage};
use crate::story::{EventKind, NodeId};
use crate::world::World;
use crate::world::simulated::{BACKUP_DIRECTORY, DATA_DIRECTORY, Death, Spare};

const LOG: &str =
    "SELECT position, commit_time, `database`, hex(payload) FROM understudy.log_records";

/// Whether to read a restored server's log too.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Tables,
    TablesAndLog,
}

impl Stage<'_> {
    pub(super) async fn restore(&self, step: usize, holder: NodeId, call: &RestoreCall) {
        let mut point = RestorePoint::Latest;
        let mut chain = None;
        let mut whole = None;
        if call.records_back.is_some() || call.time.is_some() {
            // First restore to the end of the backup. That server's log shows which records lie before the
            // requested point, and which after it.
            let plain = RestoreCall::default();
            let restore =
                self.restore_to(step, holder, (point, None), &plain, Depth::TablesAndLog).await;
            let end = restore.run.success().map_or(0, |restored| restored.position);
            point = match call.time {
                Some(time) => {
                    let start_ns = self.world.calendar_ns() - self.world.now().as_nanos() as i64;
                    RestorePoint::Time(Timestamp((start_ns + time.0.as_nanos() as i64) / 1000))
                }
                None => RestorePoint::Position(end.saturating_sub(call.records_back.unwrap_or(0))),
            };
            // Name the newest chain, since an older chain may have another history at that position.
            let newest = restore.run.success().map(|restored| restored.from);
            chain = newest
                .filter(|it| matches!(point, RestorePoint::Position(at) if at >= it.first))
                .map(|it| it.chain);
            let restores = &mut self.commands.borrow_mut().restores;
            whole = Some(restores.len());
            restores.push(restore);
        }
        let restore = self.restore_to(step, holder, (point, chain), call, Depth::Tables).await;
        let expected = Expected::new(call.any_outcome, call.error.as_ref());
        self.check_ending(expected, &command_line(point), &restore.run, "");
        self.commands.borrow_mut().restores.push(RestoreRun { whole, ..restore });
    }

    async fn restore_to(
        &self,
        step: usize,
        holder: NodeId,
        (point, chain): (RestorePoint, Option<u64>),
        call: &RestoreCall,
        depth: Depth,
    ) -> RestoreRun {
        let restore = Restore {
            backup: BACKUP_DIRECTORY.into(),
            data_dir: DATA_DIRECTORY.into(),
            point,
            chain,
        };
        let mut spare = self.simulated().spare(self.scenario, holder);
        let mut remains = None;
        if call.interrupt_within.is_some() || call.within_operations.is_some() {
            let first_try = self.try_restore(step, holder, &spare, &restore, call).await;
            let loses_power = self.rng_of_step(step, "death").percent(50);
            spare.suffer(if loses_power { Death::PowerLoss } else { Death::Exit });
            if spare.has_data() && self.boot_spare(&spare).await.is_ok() {
                let contents = self.read_spare(&spare, Depth::Tables).await;
                remains = Some(RestoredContents { first_try_started: first_try.started, contents });
                // A server has now used the directory, and a restore overwrites nothing. So the second
                // attempt needs a new machine.
                spare = self.simulated().spare(self.scenario, holder);
            }
        }
        let run = self.try_restore(step, holder, &spare, &restore, &RestoreCall::default()).await;
        let mut served = None;
        if run.success().is_some() {
            spare.suffer(Death::PowerLoss);
            served = Some(match self.boot_spare(&spare).await {
                Ok(()) => self.read_spare(&spare, depth).await,
                Err(refusal) => Err(refusal),
            });
        }
        RestoreRun { run, point, time: call.time.map(|time| time.0), served, remains, whole: None }
    }

    /// Runs the command once, and kills it if `call` says so.
    async fn try_restore(
        &self,
        step: usize,
        holder: NodeId,
        spare: &Spare,
        restore: &Restore,
        call: &RestoreCall,
    ) -> CommandRun<Restored> {
        let struck = async {
            match call.within_operations {
                Some(count) => spare.await_change(count).await,
                None => std::future::pending().await,
            }
        };
        let command = async {
            tokio::select! {
                biased;
                () = struck => None,
                result = spare.run_command(async |host| restore.run(host, &drop).await) => Some(result),
            }
        };
        let run = self.supervise(step, holder, call.interrupt_within, command).await;
        self.record_command(&command_line(restore.point), &run);
        run
    }

    /// Starts the server on the spare machine. An error says why it did not start.
    async fn boot_spare(&self, spare: &Spare) -> Result<(), String> {
        self.spare_stage(spare).start(Spare::NODE).await;
        let story = spare.recorder.story();
        self.report(story.violations.iter().cloned().map(Err));
        if spare.world.is_running(Spare::NODE) {
            return Ok(());
        }
        let refusal = story.events.iter().rev().find_map(|event| match &event.what {
            EventKind::StartRefused(reason) => Some(reason.to_string()),
            _ => None,
        });
        Err(format!("it does not start: {}", refusal.unwrap_or_default()))
    }

    async fn read_spare(&self, spare: &Spare, depth: Depth) -> Result<ServerContents, String> {
        let stage = self.spare_stage(spare);
        let contents = read_contents(&mut stage.client(OPERATOR_PATIENCE), depth).await;
        self.report(spare.recorder.story().violations.into_iter().map(Err));
        contents.map_err(|failure| format!("it answers: {failure}"))
    }

    fn spare_stage<'s>(&self, spare: &'s Spare) -> Stage<'s> {
        Stage::new(&spare.scenario, &spare.world, &spare.recorder, self.seed)
    }
}

async fn read_contents(
    client: &mut Client<'_>,
    depth: Depth,
) -> Result<ServerContents, ClientError> {
    let position = client.log_position(Spare::NODE).await?;
    let dump = client.dump(Spare::NODE).await?;
    let rows = match depth {
        Depth::Tables => Vec::new(),
        Depth::TablesAndLog => client.query(Spare::NODE, LOG).await?.rows,
    };
    let record = |row| LoggedRecord::from_row(row).expect("the query names these columns");
    Ok(ServerContents { position, dump, log: rows.into_iter().map(record).collect() })
}

fn command_line(point: RestorePoint) -> String {
    match point {
        RestorePoint::Latest => "restore".to_owned(),
        RestorePoint::Position(position) => format!("restore --position {position}"),
        RestorePoint::Time(time) => format!("restore --time '{time}'"),
    }
}
