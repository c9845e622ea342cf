//! One scenario under one seed, from the start to the verdict.

use std::pin::pin;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use understudy::marks::Mark;

use super::tally::Tally;
use crate::inspect::{Findings, Inspection};
use crate::scenario::{Amount, Scenario, Span};
use crate::stage::{AS_SCRIPTED, Stage};
use crate::story::{Recorder, Story, Tracer, Violation, seconds};
use crate::world::simulated::Simulated;
use crate::world::{ENDS, World, real, simulated};
use crate::{interrupt, ways};

/// The real time after which a simulated run that records nothing more counts as hung. Only code that loops
/// or blocks without ever yielding takes this long.
const HANG_LIMIT: Duration = Duration::from_secs(300);
const STACK_BYTES: usize = 16 << 20;

/// What a person wants to see of a run. None of it changes the run.
#[derive(Clone, Default)]
pub(crate) struct Watch {
    pub prints_logs: bool,
    pub inspection: Option<Inspection>,
    pub tracer: Option<Tracer>,
}

#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub seed: u64,
    pub story: Story,
    pub tally: Tally,
    pub elapsed: Duration,
    /// `None` in a run on real processes.
    pub trace_hash: Option<u64>,
    /// Whether the run came to its verdict. If it was stopped or interrupted first, its tally is empty.
    pub is_judged: bool,
    /// What [`Watch::inspection`] has found, unless the run broke down first.
    pub findings: Option<Findings>,
}

impl Outcome {
    pub fn is_ok(&self) -> bool {
        self.story.violations.is_empty()
    }

    /// The marks that the nodes have passed.
    pub fn marks(&self) -> Vec<Mark> {
        Mark::ALL.iter().copied().filter(|mark| has_passed(&self.story, *mark)).collect()
    }

    /// The outcome of a run as far as `recorder` has it. `tally` is `None` if the run has no verdict.
    fn new(seed: u64, recorder: &Recorder, tally: Option<Tally>, elapsed: Duration) -> Outcome {
        Outcome {
            seed,
            story: recorder.story(),
            is_judged: tally.is_some(),
            tally: tally.unwrap_or_default(),
            elapsed,
            trace_hash: None,
            findings: None,
        }
    }

    /// The outcome of a run that a panic or a hang has ended. That is its verdict.
    fn broken_down(seed: u64, recorder: &Recorder, trace_hash: u64) -> Outcome {
        let outcome = Outcome::new(seed, recorder, Some(Tally::default()), last_event(recorder));
        Outcome { trace_hash: Some(trace_hash), ..outcome }
    }
}

pub(crate) fn simulated(scenario: &Scenario, seed: u64) -> Outcome {
    watched(scenario, seed, Watch::default())
}

pub(crate) fn watched(scenario: &Scenario, seed: u64, watch: Watch) -> Outcome {
    let recorder = Recorder::new(scenario.names(), Duration::ZERO).tracing(watch.tracer);
    let (sender, receiver) = mpsc::channel();
    let scenario = scenario.clone();
    let shared = recorder.clone();
    let run = move || {
        let outcome =
            simulated::simulate(&scenario, seed, &shared, watch.prints_logs, async |world| {
                play_and_inspect(&scenario, world, &shared, seed, watch.inspection.as_ref()).await
            });
        let broken_down = || Outcome::broken_down(seed, &shared, simulated::trace_hash());
        let _given_up_on = sender.send(outcome.unwrap_or_else(broken_down));
    };
    thread::Builder::new().stack_size(STACK_BYTES).spawn(run).expect("a thread can be started");
    await_outcome(&receiver, &recorder, seed)
}

fn await_outcome(receiver: &Receiver<Outcome>, recorder: &Recorder, seed: u64) -> Outcome {
    let mut progress = (last_event(recorder), Instant::now());
    let evidence = loop {
        match receiver.recv_timeout(interrupt::POLL_INTERVAL) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => {
                break "the simulator itself panicked".to_owned();
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        let time = last_event(recorder);
        if interrupt::is_raised() {
            return Outcome::new(seed, recorder, None, time);
        } else if time > progress.0 {
            progress = (time, Instant::now());
        } else if progress.1.elapsed() > HANG_LIMIT {
            break format!("the run was stuck for {} of real time", Span(HANG_LIMIT));
        }
    };
    recorder.violate(Violation::new(ENDS, evidence, last_event(recorder)));
    Outcome::broken_down(seed, recorder, 0)
}

/// The time of the last event or mark.
fn last_event(recorder: &Recorder) -> Duration {
    recorder.read(|story| {
        let mark = story.marks.as_ref().and_then(|hits| Some(hits.last()?.time));
        story.events.last().map(|event| event.time).max(mark).unwrap_or_default()
    })
}

async fn play_and_inspect(
    scenario: &Scenario,
    world: &Simulated,
    recorder: &Recorder,
    seed: u64,
    inspection: Option<&Inspection>,
) -> Outcome {
    // This outlives the stop, so that the clients' connections and transactions are still there to be seen.
    let mut played = pin!(play(scenario, world, recorder, seed));
    let tally = match inspection {
        Some(Inspection { at, .. }) => (world as &dyn World).timeout(*at, &mut played).await,
        None => Some(played.await),
    };
    let mut outcome = Outcome::new(seed, recorder, tally, world.now());
    outcome.trace_hash = Some(simulated::trace_hash());
    world.go_off_the_record();
    if let Some(inspection) = inspection {
        outcome.findings = Some(inspection.carry_out(world, outcome.story.nodes()).await);
    }
    outcome
}

/// Runs a scenario on real processes. The seed fixes what the clients try, but not the timing.
pub(crate) fn real(
    scenario: &Scenario,
    seed: u64,
    binaries: &real::Binaries,
    exec: Option<real::Exec>,
    watch: Watch,
) -> Result<Outcome, String> {
    real::check_steps(scenario)?;
    let recorder = Recorder::new(scenario.names(), real::SLACK).tracing(watch.tracer);
    let played = real::run(scenario, binaries, exec, &recorder, watch.prints_logs, async |world| {
        let interrupted = async {
            while !interrupt::is_raised() {
                world.sleep(interrupt::POLL_INTERVAL).await;
            }
        };
        let tally = tokio::select! {
            biased;
            () = interrupted => None,
            tally = play(scenario, world, &recorder, seed) => Some(tally),
        };
        Outcome::new(seed, &recorder, tally, world.now())
    });
    played.map_err(|error| format!("cannot set up the run: {error}"))
}

fn has_passed(story: &Story, mark: Mark) -> bool {
    story.marks.iter().any(|hits| hits.iter().any(|hit| hit.mark == mark))
}

async fn play(scenario: &Scenario, world: &dyn World, recorder: &Recorder, seed: u64) -> Tally {
    let stage = Stage::new(scenario, world, recorder, seed);
    let tally = ways::play(&stage).await;
    check_costs(&stage, &tally);
    let help = recorder.read(|story| {
        story
            .help()
            .next()
            .map(|(event, what)| format!("{} needed help: {what}", story.name(event.node)))
    });
    match (scenario.expect.operator_help, help) {
        (Some(Amount::None), Some(help)) => stage.violate(AS_SCRIPTED, help),
        (Some(Amount::Some), None) => stage.violate(AS_SCRIPTED, "no node needed help".into()),
        _ => {}
    }
    // Real processes do not report their marks, so only a simulated run is checked.
    if let Some(mark) = scenario.expect.marks.iter().find(|mark| !mark.was_hit())
        && world.simulated().is_some()
    {
        stage.violate(AS_SCRIPTED, format!("the engine never reached the mark {mark}"));
    }
    tally
}

/// Holds the lost writes and the time without writes against what the scenario expects.
fn check_costs(stage: &Stage, tally: &Tally) {
    let expect = &stage.scenario.expect;
    let lost = tally.lost();
    let none = (expect.lost_acked_writes == Some(Amount::None)).then_some(0);
    // `"none"` is about the writes that can be judged. An application's can be, once it has `kept` queries, but
    // a step's write to a mesh never is.
    let counts_doubts = none.is_none() || stage.scenario.application.is_some();
    let in_doubt = if counts_doubts { tally.in_doubt() } else { 0 };
    if let Some(budget) = none.or(expect.max_lost_writes).filter(|it| lost + in_doubt > *it) {
        let mut evidence = format!("{lost} acknowledged writes were lost");
        if lost <= budget {
            evidence += &format!(
                ", and {in_doubt} more may be: their server has given up some history, and no `kept` query tells whether they were in it"
            );
        }
        evidence.extend(none.is_none().then(|| format!("; the budget is {budget}")));
        let violation = Violation::new(AS_SCRIPTED, evidence, stage.world.now());
        stage.recorder.violate(violation.telling(tally.first_loss.iter().cloned()));
    }
    let clients_stopped = stage.recorder.read(|story| story.clients_stopped);
    if expect.max_lost_writes.is_some()
        && tally.is_settled
        && !tally.has_write_before(clients_stopped)
    {
        stage.violate(AS_SCRIPTED, "nothing was written, so `max_lost_writes` tests nothing; add writers or an application".into());
    }
    if expect.lost_acked_writes == Some(Amount::Some) && lost == 0 {
        stage.violate(AS_SCRIPTED, "no acknowledged write was lost".into());
    }
    let length = tally.time_without_writes();
    if let Some(budget) = expect.max_time_without_writes.filter(|budget| length > budget.0) {
        let outage = tally.longest_outage();
        let evidence = format!(
            "no write that survived was acknowledged for {}, from {}, and the budget is {budget}",
            seconds(length),
            seconds(outage.start)
        );
        stage.recorder.violate(Violation::new(AS_SCRIPTED, evidence, outage.end));
    }
}
