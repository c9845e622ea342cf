//! One scenario under one seed, from the start to the verdict.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use understudy::marks::Mark;

use super::tally::Tally;
use crate::scenario::{Amount, Scenario, Span};
use crate::stage::{AS_SCRIPTED, Stage};
use crate::story::{Recorder, Story, Violation};
use crate::ways;
use crate::world::{World, real, simulated};

pub(crate) const ENDS: &str = "a run comes to an end";
/// The real time after which a simulated run counts as hung. Only code that loops or blocks without ever
/// yielding takes this long.
const HANG_LIMIT: Duration = Duration::from_secs(300);
const STACK_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub seed: u64,
    pub story: Story,
    pub tally: Tally,
    pub elapsed: Duration,
    /// `None` in a run on real processes.
    pub trace_hash: Option<u64>,
    pub marks: Vec<Mark>,
}

impl Outcome {
    pub fn is_ok(&self) -> bool {
        self.story.violations.is_empty()
    }
}

pub(crate) fn simulated(scenario: &Scenario, seed: u64, prints_logs: bool) -> Outcome {
    let recorder = Recorder::new(scenario.names(), Duration::ZERO);
    let (sender, receiver) = mpsc::channel();
    let scenario = scenario.clone();
    let shared = recorder.clone();
    let run = move || {
        let (played, hash) =
            simulated::simulate(&scenario, seed, &shared, prints_logs, async |world| {
                play(&scenario, world, &shared, seed).await
            });
        let marks: Vec<Mark> = Mark::ALL.iter().copied().filter(|mark| mark.was_hit()).collect();
        let _given_up_on = sender.send((played, hash, marks));
    };
    thread::Builder::new().stack_size(STACK_BYTES).spawn(run).expect("a thread can be started");
    let result = receiver.recv_timeout(HANG_LIMIT);
    let last_event = recorder.read(|story| story.events.last().map(|event| event.time));
    let last_event = last_event.unwrap_or_default();
    let (played, hash, marks) = result.unwrap_or_else(|error| {
        let evidence = match error {
            RecvTimeoutError::Timeout => {
                format!("the run was stuck after {} of real time", Span(HANG_LIMIT))
            }
            RecvTimeoutError::Disconnected => "the simulator itself panicked".to_owned(),
        };
        recorder.violate(Violation::new(ENDS, evidence, last_event));
        (None, 0, Vec::new())
    });
    let (tally, elapsed) = played.unwrap_or((Tally::default(), last_event));
    Outcome { seed, story: recorder.story(), tally, elapsed, trace_hash: Some(hash), marks }
}

/// Runs a scenario on real processes. The seed fixes what the clients try, but not the timing.
pub(crate) fn real(
    scenario: &Scenario,
    seed: u64,
    binaries: &real::Binaries,
    prints_logs: bool,
) -> Result<Outcome, String> {
    real::check_steps(scenario)?;
    let recorder = Recorder::new(scenario.names(), real::SLACK);
    let played = real::run(scenario, binaries, &recorder, prints_logs, async |world| {
        play(scenario, world, &recorder, seed).await
    });
    let (tally, elapsed) = played.map_err(|error| format!("cannot set up the run: {error}"))?;
    Ok(Outcome {
        seed,
        story: recorder.story(),
        tally,
        elapsed,
        trace_hash: None,
        marks: Vec::new(),
    })
}

async fn play(
    scenario: &Scenario,
    world: &dyn World,
    recorder: &Recorder,
    seed: u64,
) -> (Tally, Duration) {
    let stage = Stage::new(scenario, world, recorder, seed);
    let tally = ways::play(&stage).await;
    match (scenario.expect.lost_acked_writes, tally.lost()) {
        (Some(Amount::None), lost @ 1..) => {
            stage.violate(AS_SCRIPTED, format!("{lost} acknowledged writes were lost"));
        }
        (Some(Amount::Some), 0) => {
            stage.violate(AS_SCRIPTED, "no acknowledged write was lost".into())
        }
        _ => {}
    }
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
    let reached =
        |name: &String| Mark::ALL.iter().any(|mark| mark.was_hit() && format!("{mark:?}") == *name);
    // Real processes do not report their marks, so only a simulated run is checked.
    if let Some(name) = scenario.expect.marks.iter().find(|name| !reached(name))
        && world.simulated().is_some()
    {
        stage.violate(AS_SCRIPTED, format!("the engine never reached the mark {name}"));
    }
    (tally, world.now())
}
