//! What became of each command of a run.

use std::time::Duration;

use understudy::admin::{RestorePoint, Restored, Span, Verdict};

use crate::stage::Dump;
use crate::story::{Answer, Entry, EntryKind, NodeId, Story, Violation, seconds};

/// How many runs of `backup` the story of a restore tells.
const BACKUPS_TOLD: usize = 3;

/// The commands of a run and their results. Each list is in the order in which its entries ended.
#[derive(Debug, Default)]
pub(crate) struct Commands {
    pub backups: Vec<BackupRun>,
    pub restores: Vec<RestoreRun>,
    pub imports: Vec<ImportRun>,
    pub observations: Vec<ImportObservation>,
    pub verifications: Vec<VerifyRun>,
}

/// One run of a command.
#[derive(Clone, Debug)]
pub(crate) struct CommandRun<T> {
    pub step: usize,
    /// The node whose machine ran it, or held the backup that it restored.
    pub node: NodeId,
    pub started: Duration,
    pub ended: Duration,
    pub ending: CommandEnding<T>,
}

#[derive(Clone, Debug)]
pub(crate) enum CommandEnding<T> {
    Succeeded(T),
    Failed(String),
    /// The command was killed by its step, or ended when the node on its machine did. It may never have
    /// started.
    Killed,
}

impl<T> CommandRun<T> {
    pub fn answer(&self) -> Answer {
        match &self.ending {
            CommandEnding::Succeeded(_) => Answer::Done,
            CommandEnding::Failed(error) => Answer::Error(error.clone().into()),
            CommandEnding::Killed => Answer::Silence("it was killed".to_owned()),
        }
    }

    pub fn success(&self) -> Option<&T> {
        match &self.ending {
            CommandEnding::Succeeded(output) => Some(output),
            CommandEnding::Failed(_) | CommandEnding::Killed => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct BackupRun {
    pub run: CommandRun<Span>,
    pub source: NodeId,
    /// What the source held, if the run succeeded after all clients had stopped.
    pub source_at_rest: Option<Dump>,
}

#[derive(Debug)]
pub(crate) struct RestoreRun {
    pub run: CommandRun<Restored>,
    pub point: RestorePoint,
    /// For a restore to a time, that time counted from the start of the run.
    pub time: Option<Duration>,
    /// After a successful restore, the machine loses power and a server is started on the directory. This
    /// is what that server holds, or why it could not be started or read.
    pub served: Option<Result<ServerContents, String>>,
    /// If a first attempt was killed and a server still started on what it left, what that server held.
    pub remains: Option<RestoredContents>,
    /// A restore to an earlier point is preceded by a restore to the end of the backup. This is the index
    /// of that full restore in [`Commands::restores`].
    pub whole: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct RestoredContents {
    pub first_try_started: Duration,
    pub contents: Result<ServerContents, String>,
}

/// A restore that succeeded, and what it holds.
#[derive(Clone, Copy)]
pub(crate) struct Restoration<'a> {
    pub restore: &'a RestoreRun,
    pub restored: &'a Restored,
    pub contents: &'a ServerContents,
}

/// What a lone server shows through SQL.
#[derive(Debug)]
pub(crate) struct ServerContents {
    pub position: u64,
    pub dump: Dump,
    /// The server's log records after the snapshot. They are read only if a later restore is judged by
    /// them.
    pub log: Vec<LoggedRecord>,
}

#[derive(Debug)]
pub(crate) struct LoggedRecord {
    pub position: u64,
    /// The commit time, in a format that sorts as text in the order of time.
    pub time: String,
    pub database: String,
    payload_hex: String,
}

impl LoggedRecord {
    /// Parses a row with the columns `position`, `commit_time`, `database` and `hex(payload)`.
    pub(crate) fn from_row(row: Vec<String>) -> Option<LoggedRecord> {
        let [position, time, database, payload_hex] = row.try_into().ok()?;
        Some(LoggedRecord { position: position.parse().ok()?, time, database, payload_hex })
    }

    /// Whether `text` is among the record's names and values.
    pub fn mentions(&self, text: &str) -> bool {
        self.payload_hex.contains(&hex::encode_upper(text))
    }
}

#[derive(Debug)]
pub(crate) struct ImportRun {
    pub run: CommandRun<()>,
    pub target: NodeId,
    pub database: String,
}

/// A look at a database that some import was to make.
#[derive(Debug)]
pub(crate) struct ImportObservation {
    pub node: NodeId,
    pub time: Duration,
    pub database: String,
    pub sight: ImportState,
    /// Whether the look was made at the end of the run, after the nodes had converged.
    pub is_final: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ImportState {
    Absent,
    Whole,
    /// The database exists but is incomplete. The text says what is wrong.
    Partial(String),
    /// A query of the database failed with this error, which is not a transient one.
    Unreadable(String),
}

#[derive(Debug)]
pub(crate) struct VerifyRun {
    pub node: NodeId,
    pub time: Duration,
    /// `None` if the command ended before it had a verdict.
    pub verdict: Option<Verdict>,
    /// The scenario has made two nodes differ.
    pub has_difference: bool,
}

impl Commands {
    pub fn restorations(&self) -> impl Iterator<Item = Restoration<'_>> {
        self.restores.iter().filter_map(RestoreRun::restoration)
    }

    /// The runs of `backup`, however they ended, that may have written what `restore` read.
    pub fn backups_behind(
        &self,
        restore: &RestoreRun,
    ) -> impl DoubleEndedIterator<Item = &BackupRun> {
        let CommandRun { node, ended, .. } = restore.run;
        self.backups.iter().filter(move |it| it.run.node == node && it.run.started <= ended)
    }

    /// The runs of `backup` that had reported success when `restore` began, each with the span that it
    /// reported.
    pub fn promises_to(&self, restore: &RestoreRun) -> impl Iterator<Item = (&BackupRun, &Span)> {
        let earlier = self.backups_behind(restore).filter(|it| it.run.ended <= restore.run.started);
        earlier.filter_map(|backup| Some((backup, backup.run.success()?)))
    }

    /// A violation whose evidence is that `restore` `did` something.
    pub fn blame(
        &self,
        promise: &'static str,
        story: &Story,
        restore: &RestoreRun,
        did: String,
    ) -> Violation {
        let evidence = format!("a restore of the backup on {} {did}", story.name(restore.run.node));
        Violation::new(promise, evidence, restore.run.ended)
            .telling(self.tell_restore(story, restore))
    }

    /// The story of a restore, and of the last backups that it may have read.
    pub fn tell_restore(&self, story: &Story, restore: &RestoreRun) -> Vec<Entry> {
        let node = restore.run.node;
        let mut entries = Vec::new();
        let mut tell = |kind, time, text| entries.push(story.entry(kind, node, time, text));
        for BackupRun { run, source, .. } in self.backups_behind(restore).rev().take(BACKUPS_TOLD) {
            tell(
                EntryKind::Request,
                run.started,
                format!("starts a backup of {}", story.name(*source)),
            );
            if let Some(Span { chain, first, last, .. }) = run.success() {
                let text =
                    format!("the backup reports positions {first} to {last} of chain {chain}");
                tell(EntryKind::Reply, run.ended, text);
            }
        }
        let point = match (restore.point, restore.time) {
            (RestorePoint::Position(position), _) => format!("position {position}"),
            (_, Some(time)) => seconds(time),
            _ => "its end".to_owned(),
        };
        tell(
            EntryKind::Request,
            restore.run.started,
            format!("starts a restore of its backup to {point}"),
        );
        if let Some(Restored { position, .. }) = restore.run.success() {
            tell(
                EntryKind::Reply,
                restore.run.ended,
                format!("the restore reports position {position}"),
            );
        }
        entries
    }

    /// The full restore by which the partial restore `part` is judged, if both came from the same chain.
    pub fn whole_of(&self, part: Restoration) -> Option<Restoration<'_>> {
        let whole = self.restores[part.restore.whole?].restoration()?;
        (whole.restored.from.chain == part.restored.from.chain).then_some(whole)
    }
}

impl ImportRun {
    /// The start of the import, for a violation's story. Its end is an event of the run.
    pub fn tell(&self, story: &Story) -> Entry {
        let text =
            format!("starts an import of {} into {}", self.database, story.name(self.target));
        story.entry(EntryKind::Request, self.run.node, self.run.started, text)
    }
}

impl RestoreRun {
    fn restoration(&self) -> Option<Restoration<'_>> {
        let contents = self.served.as_ref()?.as_ref().ok()?;
        Some(Restoration { restore: self, restored: self.run.success()?, contents })
    }
}
