//! The trace: all that happens in a run, one line for each happening, written as it happens.
//!
//! Tracing must change no run. So nothing here waits or draws a number, and nothing makes a hash map,
//! since each new one changes the order of the engine's later ones.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::{EventKind, Hit, NodeId, one_line};

const TEXT_LETTERS: usize = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum TraceKind {
    /// A step of the scenario, a start, an exit or a change of role
    Step,
    /// A client's request, or the reply to it
    Client,
    /// A connection or a message between nodes
    Peer,
    /// An operation on a file
    Disk,
    /// A coverage mark that the engine passed
    Mark,
    /// A line of the engine's log
    Log,
}

/// The fields that a line has for its kind.
#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum Detail<'a> {
    Step {
        /// The step's number, counted from 1.
        #[serde(skip_serializing_if = "Option::is_none")]
        step: Option<usize>,
    },
    Client {
        client: &'a str,
        event: &'static str,
    },
    Peer {
        from: &'a str,
        to: &'a str,
        connection: u64,
        event: &'static str,
        #[serde(skip_serializing_if = "Option::is_none")]
        message: Option<&'static str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        bytes: Option<usize>,
    },
    Disk {
        operation: &'static str,
        file: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        offset: Option<usize>,
        #[serde(skip_serializing_if = "Option::is_none")]
        bytes: Option<usize>,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<String>,
    },
    Mark {
        mark: String,
    },
    Log {
        level: String,
        /// Real processes do not say where they logged a line.
        #[serde(skip_serializing_if = "Option::is_none")]
        file: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        line: Option<u32>,
    },
}

#[derive(Serialize)]
struct Line<'a> {
    time: f64,
    node: &'a str,
    kind: TraceKind,
    text: String,
    #[serde(flatten)]
    detail: Detail<'a>,
}

/// Which lines are written. An empty list allows all.
pub(crate) struct TraceFilter {
    pub nodes: Vec<NodeId>,
    pub kinds: Vec<TraceKind>,
    pub times: RangeInclusive<Duration>,
}

#[derive(Clone, Copy)]
pub(crate) enum TraceFormat {
    JsonLines,
    Text,
}

/// Writes one run's trace. Clones write to the same place.
#[derive(Clone)]
pub(crate) struct Tracer(Arc<Shared>);

struct Shared {
    names: Vec<String>,
    filter: TraceFilter,
    format: TraceFormat,
    sink: Mutex<Sink>,
}

struct Sink {
    /// After an error, nothing more is written.
    writer: io::Result<BufWriter<Box<dyn Write + Send>>>,
    /// The time of the last line. Real processes report from threads of their own, so a line may come just
    /// after a later one. It then gets that line's time.
    latest: Duration,
    is_cut: bool,
}

impl Tracer {
    pub fn new(
        names: Vec<String>,
        filter: TraceFilter,
        format: TraceFormat,
        writer: Box<dyn Write + Send>,
    ) -> Tracer {
        let sink = Mutex::new(Sink {
            writer: Ok(BufWriter::new(writer)),
            latest: Duration::ZERO,
            is_cut: false,
        });
        Tracer(Arc::new(Shared { names, filter, format, sink }))
    }

    pub fn name(&self, node: NodeId) -> &str {
        &self.0.names[node.0]
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        (0..self.0.names.len()).map(NodeId)
    }

    pub fn wants(&self, kind: TraceKind) -> bool {
        self.0.filter.kinds.is_empty() || self.0.filter.kinds.contains(&kind)
    }

    /// Writes a line if the filter allows it. Only then is `describe` called, for its text and its fields.
    pub fn write<'a>(
        &self,
        time: Duration,
        node: NodeId,
        kind: TraceKind,
        describe: impl FnOnce() -> (String, Detail<'a>),
    ) {
        let Shared { names, filter, format, sink } = &*self.0;
        if !self.wants(kind) || !(filter.nodes.is_empty() || filter.nodes.contains(&node)) {
            return;
        }
        let sink = &mut *sink.lock();
        sink.latest = sink.latest.max(time);
        let Ok(writer) = &mut sink.writer else { return };
        if sink.is_cut || !filter.times.contains(&sink.latest) {
            return;
        }
        let (text, detail) = describe();
        let text = one_line(&text, TEXT_LETTERS);
        let time = sink.latest.as_nanos() as f64 / 1e9;
        let line = Line { time, node: self.name(node), kind, text, detail };
        let written = match format {
            TraceFormat::JsonLines => serde_json::to_writer(&mut *writer, &line)
                .map_err(io::Error::from)
                .and_then(|()| writeln!(writer)),
            TraceFormat::Text => {
                line.print(writer, names.iter().map(String::len).max().unwrap_or(0))
            }
        };
        if let Err(error) = written {
            sink.writer = Err(error);
        }
    }

    /// Drops all later lines.
    pub fn cut(&self) {
        self.0.sink.lock().is_cut = true;
    }

    /// Ends the trace. It is no error if a reader such as `head` has closed the pipe.
    pub fn finish(&self) -> io::Result<()> {
        let closed = Err(ErrorKind::BrokenPipe.into());
        let writer = std::mem::replace(&mut self.0.sink.lock().writer, closed);
        match writer.and_then(|mut writer| writer.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    pub(super) fn event(&self, time: Duration, node: NodeId, what: &EventKind) {
        let step = match what {
            EventKind::Fault { step, .. } | EventKind::Mended { step } => Some(*step),
            EventKind::Call(call) => call.step,
            EventKind::DiskHarmed(_) | EventKind::Identified(_) | EventKind::VotersHeld => return,
            _ => None,
        };
        self.step(time, node, step, || what.narrate().unwrap_or_else(|| "is down".to_owned()));
    }

    /// Writes a line of the kind `step`. `index` is the place of its step in the scenario, if it has one.
    pub fn step(
        &self,
        time: Duration,
        node: NodeId,
        index: Option<usize>,
        text: impl FnOnce() -> String,
    ) {
        let step = index.map(|index| index + 1);
        self.write(time, node, TraceKind::Step, || (text(), Detail::Step { step }));
    }

    pub(super) fn mark(&self, Hit { time, node, mark }: Hit) {
        self.write(time, node, TraceKind::Mark, || {
            let mark = mark.to_string();
            (mark.clone(), Detail::Mark { mark })
        });
    }
}

impl Line<'_> {
    fn print(&self, writer: &mut impl Write, name_width: usize) -> io::Result<()> {
        let Line { time, node, kind, text, detail } = self;
        write!(writer, "{time:11.6}s  {node:name_width$}  {kind:6}  ")?;
        match detail {
            Detail::Log { level, file: Some(file), line: Some(line) } => {
                writeln!(writer, "{level} {text} ({file}:{line})")
            }
            Detail::Log { level, .. } => writeln!(writer, "{level} {text}"),
            _ => writeln!(writer, "{text}"),
        }
    }
}
