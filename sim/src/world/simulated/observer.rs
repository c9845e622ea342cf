//! Listens to what the engine says on a simulating thread: its log lines and its panics.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::{Debug, Write};
use std::panic;
use std::sync::Once;

use tracing::field::{Field, Visit};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use understudy::marks::Mark;

use super::time;
use crate::story::{Detail, Hit, NodeId, Recorder, TraceKind, seconds};
use crate::world::{ROLE_TARGET, print_log};

struct Observer {
    recorder: Recorder,
    seed: u64,
    prints_logs: bool,
    panic: Option<String>,
}

thread_local! {
    static OBSERVER: RefCell<Option<Observer>> = const { RefCell::new(None) };
    static SPEAKER: Cell<Option<NodeId>> = const { Cell::new(None) };
}

/// Observes the current thread for the rest of its life.
pub(super) fn observe(recorder: Recorder, seed: u64, prints_logs: bool) {
    static HOOKS: Once = Once::new();
    HOOKS.call_once(|| {
        let subscriber = tracing_subscriber::registry().with(EngineLogs);
        tracing::subscriber::set_global_default(subscriber).expect("nothing else subscribes");
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if with_observer(|observer| observer.keep_panic(panic.to_string())).is_none() {
                usual(panic);
            }
        }));
    });
    recorder.expect_marks();
    OBSERVER.set(Some(Observer { recorder, seed, prints_logs, panic: None }));
}

pub(super) fn stop_printing() {
    with_observer(|observer| observer.prints_logs = false);
}

pub(super) fn writes_to(recorder: &Recorder) -> bool {
    with_observer(|observer| observer.recorder.is(recorder)).unwrap_or(false)
}

/// Sets the node to which log lines and marks are attributed. With `None` they are dropped, as for a
/// process that is dead but whose code has not yet returned.
pub(super) fn set_speaker(node: Option<NodeId>) {
    SPEAKER.set(node);
}

/// Records that the node whose code is running has passed `mark`.
pub(super) fn note_mark(mark: Mark) {
    let Some(node) = SPEAKER.get() else { return };
    with_observer(|observer| observer.recorder.note_mark(Hit { time: time::now(), node, mark }));
}

pub(super) fn silence(node: NodeId) {
    SPEAKER.set(SPEAKER.get().filter(|speaker| *speaker != node));
}

/// The place and message of the panic that was just caught.
pub(super) fn take_panic() -> String {
    with_observer(|observer| observer.panic.take()).flatten().unwrap_or_else(|| "panicked".into())
}

fn with_observer<T>(work: impl FnOnce(&mut Observer) -> T) -> Option<T> {
    OBSERVER.try_with(|slot| slot.try_borrow_mut().ok()?.as_mut().map(work)).ok().flatten()
}

impl Observer {
    fn keep_panic(&mut self, message: String) {
        // A second panic before the first is caught aborts the process, as does one that meets
        // SQLite's C frames. This is the last chance to say which seed it was.
        if let Some(first) = &self.panic {
            print_log(format_args!("seed {} {first}\nand then {message}", self.seed));
        }
        self.panic = Some(message.replace('\n', " "));
    }
}

struct EngineLogs;

impl<S: Subscriber> Layer<S> for EngineLogs {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if metadata.is_event() && metadata.target().starts_with("understudy") {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let wanted = |observer: &mut Observer| {
            observer.prints_logs
                || observer.recorder.tracer().is_some_and(|it| it.wants(TraceKind::Log))
        };
        metadata.target() == ROLE_TARGET || with_observer(wanted).unwrap_or(false)
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Some(node) = SPEAKER.get() else { return };
        let metadata = event.metadata();
        let mut line = Line::default();
        event.record(&mut line);
        with_observer(|Observer { recorder, prints_logs, .. }| {
            if *prints_logs {
                let name = recorder.read(|story| story.name(node).to_owned());
                print_log(format_args!(
                    "{:>9} {name} {:>5}{}",
                    seconds(time::now()),
                    metadata.level(),
                    line.text
                ));
            }
            if let Some(tracer) = recorder.tracer() {
                tracer.write(time::now(), node, TraceKind::Log, || {
                    let level = metadata.level().to_string();
                    let detail =
                        Detail::Log { level, file: metadata.file(), line: metadata.line() };
                    (line.text.trim_start().to_owned(), detail)
                });
            }
            if metadata.target() == ROLE_TARGET {
                recorder
                    .note_announcement(time::now(), node, |name| line.fields.get(name).cloned());
            }
        });
    }
}

#[derive(Default)]
struct Line {
    text: String,
    fields: BTreeMap<&'static str, String>,
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.fields.insert(field.name(), format!("{value:?}"));
        let written = match field.name() {
            "message" => write!(self.text, " {value:?}"),
            name => write!(self.text, " {name}={value:?}"),
        };
        written.expect("a string takes any text");
    }
}
