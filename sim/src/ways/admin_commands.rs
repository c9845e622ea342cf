//! Adds admin commands to a generated scenario: `backup`, `restore`, `import` and `verify`.
//!
//! The commands are added to a finished timeline, mostly close to its steps, so that they meet the faults
//! and the failovers that are there anyway.

use std::num::NonZeroU32;
use std::time::Duration;

use arbitrary::{Result, Unstructured};

use crate::chaos::{self, span};
use crate::scenario::{
    Action, BackupCall, ImportCall, Moment, RestoreCall, Scenario, Span, Start, Step, Term,
    VerifyCall,
};

/// One scenario in this many has admin commands. They are costly, since each restore starts and reads one
/// more server.
const ODDS: u8 = 6;
const AT_ONCE: Start = Start::After(Span(Duration::ZERO));

struct AdminCommands<'a, 'b> {
    draws: &'a mut Unstructured<'b>,
    members: &'a [&'a str],
    /// The machine that holds the backup.
    holder: &'a str,
    /// When the steps of the timeline start.
    moments: Vec<Span>,
    steps: Vec<Step>,
}

/// Adds admin commands to one scenario in [`ODDS`]. `members` are the nodes of one cluster, which has no
/// other copies.
pub(super) fn add(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    members: &[&str],
) -> Result<()> {
    if !draws.ratio(1, ODDS)? {
        return Ok(());
    }
    let moments = scenario.timeline.iter().filter_map(|step| match step.start {
        Start::At(time) => Some(time),
        Start::After(_) | Start::When(_) => None,
    });
    // The backup's holder may be killed and started again. That would bring back a node that is to stay
    // lost, so such a node is not chosen.
    let is_lost = |name: &str| {
        scenario.timeline.iter().any(|it| it.lasts == Some(Term::Ever) && it.on == [name])
    };
    let holder =
        *draws.choose(&Vec::from_iter(members.iter().copied().filter(|it| !is_lost(it))))?;
    let mut admin_commands =
        AdminCommands { draws, members, holder, moments: moments.collect(), steps: Vec::new() };
    if admin_commands.draws.ratio(2, 3)? {
        admin_commands.back_up_early()?;
    }
    for _ in 0..admin_commands.draws.int_in_range(2..=3)? {
        admin_commands.back_up()?;
    }
    for number in 0..admin_commands.draws.int_in_range(0..=2)? {
        admin_commands.import(&format!("imported{number}"))?;
    }
    for _ in 0..admin_commands.draws.int_in_range(0..=2)? {
        admin_commands.verify()?;
    }
    let source = admin_commands.anyone()?;
    let machine = admin_commands.anyone()?;
    scenario.timeline.extend(admin_commands.steps);
    // The last backup may be refused, if the cluster has lost the history that the earlier ones hold.
    let backup =
        BackupCall { from: Some(source.to_owned()), any_outcome: true, ..BackupCall::default() };
    let restore = RestoreCall { any_outcome: true, ..RestoreCall::default() };
    scenario.finally.extend([
        Step::new(AT_ONCE, holder, Action::Backup(backup)),
        Step::new(AT_ONCE, holder, Action::Restore(restore)),
        Step::new(AT_ONCE, machine, Action::Verify(VerifyCall::default())),
    ]);
    Ok(())
}

impl<'a> AdminCommands<'a, '_> {
    /// Adds a backup before any fault, so that later backups extend its chain and cover times to restore
    /// to.
    fn back_up_early(&mut self) -> Result<()> {
        let from = Some(self.anyone()?.to_owned());
        let backup = BackupCall { from, any_outcome: true, ..BackupCall::default() };
        self.steps.push(Step::new(
            Start::At(Span::millis(400)),
            self.holder,
            Action::Backup(backup),
        ));
        Ok(())
    }

    /// Adds a backup, usually followed by a restore. The backup's machine may crash or lose power during
    /// the backup or just after it.
    fn back_up(&mut self) -> Result<()> {
        let time = self.moment()?;
        let dark = span(self.draws, 20, 1000)?;
        let mishap = self.draws.int_in_range(0..=5)?;
        if mishap == 0 {
            let file = *self.draws.choose(&["chain-", "backup.draft"])?;
            let power = self.draws.arbitrary()?;
            let death = chaos::death(self.draws, Some(file), power)?;
            let armed = Span(time.0.saturating_sub(Span::millis(10).0));
            self.steps.push(Step::new(Start::At(armed), self.holder, death).lasting(dark));
        }
        let backup = BackupCall {
            from: Some(self.anyone()?.to_owned()),
            follow: self.maybe(3, 200, 12_000)?,
            interrupt_within: self.maybe(4, 5, 3000)?,
            any_outcome: true,
            ..BackupCall::default()
        };
        let lasts = backup.follow.unwrap_or_default();
        self.steps.push(Step::new(Start::At(time), self.holder, Action::Backup(backup)));
        if mishap == 1 {
            let power_loss = Action::PowerLoss(Moment::default());
            self.steps.push(Step::new(AT_ONCE, self.holder, power_loss).lasting(dark));
        }
        if self.draws.ratio(2, 3)? {
            let restore = self.restore(Span(time.0 + lasts.0))?;
            self.steps.push(Step::new(AT_ONCE, self.holder, Action::Restore(restore)));
        }
        Ok(())
    }

    /// A restore of a backup that should reach up to `end`.
    fn restore(&mut self, end: Span) -> Result<RestoreCall> {
        let mut call = RestoreCall { any_outcome: true, ..RestoreCall::default() };
        match self.draws.int_in_range(0..=2)? {
            0 => call.records_back = Some(*self.draws.choose(&[0, 1, 2, 5, 20])?),
            1 => call.time = Some(Span(end.0.saturating_sub(span(self.draws, 100, 6000)?.0))),
            _ => {}
        }
        if self.draws.ratio(1, 3)? {
            call.within_operations = NonZeroU32::new(*self.draws.choose(&[30, 150])?);
        }
        Ok(call)
    }

    /// The timeline cannot know which member is the primary, so the import is tried on each.
    fn import(&mut self, database: &str) -> Result<()> {
        let start = Start::At(self.moment()?);
        let machine = self.anyone()?;
        let interrupt_within = self.maybe(3, 5, 100)?;
        for member in self.members {
            let database = database.to_owned();
            let into = Some(member.to_string());
            let call =
                ImportCall { database, into, interrupt_within, any_outcome: true, error: None };
            self.steps.push(Step::new(start.clone(), machine, Action::Import(call)));
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<()> {
        let start = Start::At(self.moment()?);
        let machine = self.anyone()?;
        let interrupt_within = self.maybe(4, 5, 200)?;
        let call = VerifyCall { interrupt_within, any_outcome: true, ..VerifyCall::default() };
        self.steps.push(Step::new(start, machine, Action::Verify(call)));
        Ok(())
    }

    /// Draws a time for a command: just before some step, so that the step happens while the command runs,
    /// or a while after the step.
    fn moment(&mut self) -> Result<Span> {
        let step = self.draws.choose(&self.moments)?.0;
        let time = match self.draws.arbitrary()? {
            true => step.saturating_sub(span(self.draws, 1, 100)?.0),
            false => step + span(self.draws, 10, 6000)?.0,
        };
        Ok(Span(time).max(Span::millis(100)))
    }

    /// Returns a random duration in one call out of `odds`, and otherwise `None`.
    fn maybe(&mut self, odds: u8, least_millis: u64, most_millis: u64) -> Result<Option<Span>> {
        self.draws.ratio(1, odds)?.then(|| span(self.draws, least_millis, most_millis)).transpose()
    }

    fn anyone(&mut self) -> Result<&'a str> {
        self.draws.choose(self.members).copied()
    }
}
