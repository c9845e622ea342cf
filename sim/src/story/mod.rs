//! The story of a run: its faults, operators' orders, role changes, marks and errors. The workload keeps
//! the history of its clients separately.

mod announcement;
mod answer;
mod background;
mod elections;
mod excuse;
mod faults;
mod harm;
mod order;
mod output;
mod trace;
mod violation;
mod voters;
mod words;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize, Serializer};
use understudy::marks::Mark;

pub(crate) use self::answer::{
    Access, Answer, Call, Code, Complaint, IO_ERROR, Message, NO_SPACE, Trouble,
};
pub(crate) use self::excuse::{Excuse, Excuses};
pub(crate) use self::faults::{Fault, Interval};
pub(crate) use self::order::{AckMode, MinAcks, Order};
pub(crate) use self::output::{Output, Printed, Table};
pub(crate) use self::trace::{Detail, TraceFilter, TraceFormat, TraceKind, Tracer};
pub(crate) use self::violation::{BrokenRule, Check, Entry, EntryKind, Violation};
pub(crate) use self::voters::{Voter, VoterList};
pub(crate) use self::words::{one_line, rows_in_words};

/// A node's place in [`crate::scenario::Scenario::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NodeId(pub usize);

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Deserialize,
    strum::Display,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Role {
    Primary,
    Standby,
    #[strum(serialize = "detected_broken_config")]
    Broken,
}

/// A role and its epoch, written as `primary 2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Standing {
    pub role: Role,
    pub epoch: u64,
}

impl FromStr for Standing {
    type Err = String;

    fn from_str(text: &str) -> Result<Standing, String> {
        let standing = text.split_once(' ').and_then(|(role, epoch)| {
            Some(Standing { role: role.parse().ok()?, epoch: epoch.parse().ok()? })
        });
        standing.ok_or_else(|| format!("`{text}` is not a role and an epoch, such as `primary 2`"))
    }
}

impl TryFrom<String> for Standing {
    type Error = String;

    fn try_from(text: String) -> Result<Standing, String> {
        text.parse()
    }
}

impl From<Standing> for String {
    fn from(standing: Standing) -> String {
        standing.to_string()
    }
}

impl fmt::Display for Standing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.role, self.epoch)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub time: Duration,
    pub node: NodeId,
    pub what: EventKind,
}

#[derive(Clone, Debug)]
pub(crate) enum EventKind {
    /// The node announced a role, as it does at each start and each change.
    Standing(Standing),
    /// The primary announced that it goes on alone, or that it no longer does. A change of role also ends
    /// going on alone.
    Alone(bool),
    /// The node announced its id, as it does at each start if its config asks for automatic failover.
    Identified(String),
    /// The node won an election. It announces its role next.
    Elected {
        epoch: u64,
        cause: String,
    },
    /// The primary logged these voters, or found them in its log when it was elected.
    Voters(VoterList),
    /// The primary acknowledged a write that it had logged after its last list of voters.
    VotersHeld,
    Started,
    StartRefused(Message),
    /// The process ended, for whatever reason.
    Down,
    /// The timeline's step of this index took effect.
    Fault {
        step: usize,
        kind: Fault,
        text: String,
    },
    /// The fault of this step is over.
    Mended {
        step: usize,
    },
    DiskHarmed(Harm),
    /// The disk told the node that a write or a sync of this file of its store had failed.
    WriteFailed(String),
    /// An operator's request ended.
    Call(Call),
    /// Something other than a call that the simulated operator did after the timeline, such as a restart or
    /// a wipe.
    Repair(String),
}

impl EventKind {
    /// Describes the event in words. Returns `None` for an event that another event's line already covers.
    pub fn narrate(&self) -> Option<String> {
        Some(match self {
            EventKind::Standing(Standing { role, epoch }) => format!("is {role} at epoch {epoch}"),
            EventKind::Alone(true) => "goes on alone".to_owned(),
            EventKind::Alone(false) => "no longer goes on alone".to_owned(),
            EventKind::Elected { epoch, cause } => {
                format!("is elected for epoch {epoch} ({cause})")
            }
            EventKind::Voters(list) => list.to_string(),
            EventKind::StartRefused(reason) => format!("refuses to start: {reason}"),
            EventKind::Started => "is up".to_owned(),
            EventKind::Fault { text, .. } => text.clone(),
            EventKind::Mended { step } => format!("the fault of step {} ends", step + 1),
            EventKind::WriteFailed(file) => format!("fails to write {file}"),
            EventKind::Call(call) if call.step.is_none() => {
                format!("operator: {} -> {}", call.request, call.answer)
            }
            EventKind::Call(call) => format!("{} -> {}", call.request, call.answer),
            EventKind::Repair(text) => format!("operator: {text}"),
            EventKind::Down
            | EventKind::DiskHarmed(_)
            | EventKind::Identified(_)
            | EventKind::VotersHeld => return None,
        })
    }
}

/// What a disk may have done to its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Harm {
    /// The disk returned errors, but kept what it had synced.
    Errors,
    /// A bit was flipped in some other place than the two below. The node must report the damage if it
    /// meets it.
    FlippedBit,
    /// A bit was flipped in the newest log segment of a node that is down. The node's next start must find
    /// it.
    FlippedLog,
    /// A bit was flipped at the very end of the log, where damage cannot be told from a torn write.
    FlippedTail,
    Wiped,
    /// The disk was replaced by an older copy of itself.
    Restored,
}

/// A node's passing of a coverage mark.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hit {
    pub time: Duration,
    pub node: NodeId,
    pub mark: Mark,
}

pub(crate) fn as_seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

/// A time as stories and evidence print it.
pub(crate) fn seconds(time: Duration) -> String {
    format!("{:.3}s", time.as_secs_f64())
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Story {
    /// The nodes' names, by [`NodeId`].
    pub names: Vec<String>,
    /// The nodes that the story is about: all of them, unless it was narrowed with [`Story::among`].
    workload_nodes: Vec<NodeId>,
    /// In the order of their times.
    pub events: Vec<Event>,
    /// The marks that the nodes passed. `None` for real processes, which do not report their marks.
    pub marks: Option<Arc<Vec<Hit>>>,
    /// The clients' failed requests, in the order in which they ended.
    pub complaints: Arc<Vec<Complaint>>,
    /// What the steps printed, in the order of their times.
    pub outputs: Arc<Vec<Output>>,
    /// When the workload's clients ended. From then on, the operators start any replication that a step had
    /// stopped.
    pub clients_stopped: Duration,
    /// The steps that did not run, because their mark or their role never came.
    pub skipped_steps: Vec<usize>,
    pub excuses: Excuses,
    /// The broken promises. The earliest comes first, since it is the nearest to the cause.
    pub violations: Vec<Violation>,
    /// How late a role change may be recorded. Real processes report theirs through a pipe.
    pub slack: Duration,
}

impl Story {
    pub fn name(&self, node: NodeId) -> &str {
        &self.names[node.0]
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.workload_nodes.clone().into_iter()
    }

    /// The story of one cluster, for checkers that take every node for a member.
    pub fn among(&self, members: &[NodeId]) -> Story {
        let mut story = Story { workload_nodes: members.to_vec(), ..self.clone() };
        story.events.retain(|event| members.contains(&event.node));
        story
    }

    pub fn of(&self, node: NodeId) -> impl DoubleEndedIterator<Item = &Event> {
        self.events.iter().filter(move |event| event.node == node)
    }

    pub fn standings(&self, node: NodeId) -> impl Iterator<Item = (Duration, Standing)> {
        self.of(node).filter_map(|event| match event.what {
            EventKind::Standing(standing) => Some((event.time, standing)),
            _ => None,
        })
    }

    pub fn calls(&self) -> impl Iterator<Item = (&Event, &Call)> {
        self.events.iter().filter_map(|event| match &event.what {
            EventKind::Call(call) => Some((event, call)),
            _ => None,
        })
    }

    /// Each order, with the call that gave it and the event of that call's end.
    pub fn orders(&self) -> impl Iterator<Item = (&Event, &Call, &Order)> {
        self.calls().flat_map(|(event, call)| call.orders.iter().map(move |it| (event, call, it)))
    }

    pub fn was_primary(&self, node: NodeId, time: Duration) -> bool {
        let last = self.standings(node).take_while(|(at, _)| *at < time).last();
        last.is_some_and(|(_, standing)| standing.role == Role::Primary)
    }

    /// Whether the node was going on alone at some time from `from` to `until`.
    pub fn was_alone(&self, node: NodeId, from: Duration, until: Duration) -> bool {
        let mut is_alone = false;
        for event in self.of(node).take_while(|event| event.time <= until + self.slack) {
            match event.what {
                EventKind::Alone(true) => is_alone = true,
                EventKind::Alone(false) | EventKind::Standing(_) if event.time < from => {
                    is_alone = false
                }
                _ => {}
            }
        }
        is_alone
    }

    /// The simulated operator's interventions: its repairs, and the calls that no step contains.
    pub fn help(&self) -> impl Iterator<Item = (&Event, &str)> {
        self.events.iter().filter_map(|event| match &event.what {
            EventKind::Repair(text) => Some((event, text.as_str())),
            EventKind::Call(Call { step: None, request, .. }) => Some((event, request.as_str())),
            _ => None,
        })
    }
}

/// The story while it is being written. It outlives a run that panics or hangs.
#[derive(Clone)]
pub(crate) struct Recorder {
    story: Arc<Mutex<Story>>,
    tracer: Option<Tracer>,
}

impl Recorder {
    pub fn new(names: Vec<String>, slack: Duration) -> Recorder {
        let workload_nodes = (0..names.len()).map(NodeId).collect();
        let story = Story { names, workload_nodes, slack, ..Story::default() };
        Recorder { story: Arc::new(Mutex::new(story)), tracer: None }
    }

    /// Also writes the run's trace, if there is a `tracer`.
    pub fn tracing(self, tracer: Option<Tracer>) -> Recorder {
        Recorder { tracer, ..self }
    }

    pub fn tracer(&self) -> Option<&Tracer> {
        self.tracer.as_ref()
    }

    /// Whether both recorders write to the same story.
    pub fn is(&self, other: &Recorder) -> bool {
        Arc::ptr_eq(&self.story, &other.story)
    }

    pub fn record(&self, time: Duration, node: NodeId, what: EventKind) {
        self.tracer().inspect(|tracer| tracer.event(time, node, &what));
        let events = &mut self.story.lock().events;
        let place = events.partition_point(|event| event.time <= time);
        events.insert(place, Event { time, node, what });
    }

    /// Records what a log line about the node's role announces. `field` gives the line's fields.
    pub fn note_announcement(
        &self,
        time: Duration,
        node: NodeId,
        field: impl Fn(&str) -> Option<String>,
    ) {
        if let Some(what) = self.read(|story| story.announced(field)) {
            self.record(time, node, what);
        }
    }

    /// Takes note that the node has acknowledged a write which took all of `during`.
    pub fn note_acknowledgement(&self, node: NodeId, during: Interval) {
        if self.read(|story| story.vouches_for_voters(node, *during.start())) {
            self.record(*during.end(), node, EventKind::VotersHeld);
        }
    }

    /// Says that this run's marks will be noted.
    pub fn expect_marks(&self) {
        self.story.lock().marks = Some(Arc::default());
    }

    pub fn note_mark(&self, hit: Hit) {
        self.tracer().inspect(|tracer| tracer.mark(hit));
        self.story.lock().marks.iter_mut().for_each(|hits| Arc::make_mut(hits).push(hit));
    }

    pub fn note_skipped_steps(&self, steps: Vec<usize>) {
        self.story.lock().skipped_steps = steps;
    }

    pub fn note_end_of_clients(&self, time: Duration) {
        self.story.lock().clients_stopped = time;
    }

    pub fn note_output(&self, output: Output) {
        Arc::make_mut(&mut self.story.lock().outputs).push(output);
    }

    pub fn complain(&self, complaint: Complaint) {
        Arc::make_mut(&mut self.story.lock().complaints).push(complaint);
    }

    /// Marks the last call of `step` as [calm](Call::calm), so that no loss is excused for it.
    pub fn vouch_for(&self, step: usize) {
        let events = &mut self.story.lock().events;
        let last = events.iter_mut().rev().find_map(|event| match &mut event.what {
            EventKind::Call(call) if call.step == Some(step) => Some(call),
            _ => None,
        });
        last.into_iter().for_each(|call| call.calm = true);
    }

    /// Records a violation, unless its promise is already broken. Later violations of a promise usually
    /// follow from the first.
    pub fn violate(&self, violation: Violation) {
        let story = &mut *self.story.lock();
        if story
            .violations
            .iter()
            .all(|known| (known.promise, known.rule()) != (violation.promise, violation.rule()))
        {
            let place = story.violations.partition_point(|known| known.time <= violation.time);
            let violation = violation.among_events(story);
            story.violations.insert(place, violation);
        }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Story) -> T) -> T {
        look(&self.story.lock())
    }

    pub fn story(&self) -> Story {
        self.read(Story::clone)
    }
}

#[cfg(test)]
impl Story {
    /// A story of the nodes `a`, `b` and `c`, from events at whole seconds.
    pub fn made_of(events: impl IntoIterator<Item = (u64, usize, EventKind)>) -> Story {
        let recorder = Recorder::new(["a", "b", "c"].map(String::from).into(), Duration::ZERO);
        recorder.expect_marks();
        for (second, node, what) in events {
            recorder.record(Duration::from_secs(second), NodeId(node), what);
        }
        recorder.story()
    }
}
