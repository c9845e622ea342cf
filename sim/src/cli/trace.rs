//! The flags that write a run's trace.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use clap::Args;

use crate::scenario::{Scenario, Span};
use crate::story::{TraceFilter, TraceFormat, TraceKind, Tracer};

/// The kinds of line that only the simulator can see.
const SIMULATED_KINDS: [TraceKind; 3] = [TraceKind::Peer, TraceKind::Disk, TraceKind::Mark];

#[derive(Args)]
pub(super) struct TraceArguments {
    /// Write all that happens to a file as JSON Lines; `-` prints it as text
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Trace only these nodes
    #[arg(long, value_name = "NODE,…", value_delimiter = ',', requires = "trace")]
    trace_node: Vec<String>,
    /// Trace only these kinds of line
    #[arg(long, value_name = "KIND,…", value_delimiter = ',', requires = "trace")]
    trace_kind: Vec<TraceKind>,
    /// Trace only from this time on, such as 7.5s
    #[arg(long, value_name = "TIME", requires = "trace")]
    trace_from: Option<Span>,
    /// Trace only up to this time
    #[arg(long, value_name = "TIME", requires = "trace")]
    trace_until: Option<Span>,
    #[arg(skip)]
    opened: OnceLock<Tracer>,
}

impl TraceArguments {
    pub fn is_given(&self) -> bool {
        self.trace.is_some()
    }

    /// Whether the trace goes to standard output.
    pub fn prints(&self) -> bool {
        self.trace.as_ref().is_some_and(|path| path.as_os_str() == "-")
    }

    /// Fails if the flags ask for a kind of line that real processes do not show.
    pub fn check_real(&self) -> Result<(), String> {
        match self.trace_kind.iter().find(|kind| SIMULATED_KINDS.contains(kind)) {
            Some(kind) => Err(format!(
                "real processes have no `{kind}` lines in their trace, only `step`, `client` and `log`"
            )),
            None => Ok(()),
        }
    }

    /// Opens the trace of one run of `scenario`, if the flags ask for one. `is_json` says that standard
    /// output is taken by the report.
    pub fn open(&self, scenario: &Scenario, is_json: bool) -> Result<Option<Tracer>, String> {
        let Some(path) = &self.trace else { return Ok(None) };
        let node = |name: &String| scenario.check_name(name).map(|()| scenario.node(name));
        let nodes = self.trace_node.iter().map(node).collect::<Result<_, _>>();
        let nodes = nodes.map_err(|why| format!("--trace-node: {why}"))?;
        let from = self.trace_from.unwrap_or_default().0;
        let times = from..=self.trace_until.map_or(Duration::MAX, |span| span.0);
        if times.is_empty() {
            return Err("--trace-from is later than --trace-until".to_owned());
        }
        let (format, writer): (_, Box<dyn Write + Send>) = match self.prints() {
            true if is_json => {
                return Err("`--trace -` and --json both print; give --trace a file".to_owned());
            }
            true => (TraceFormat::Text, Box::new(io::stdout())),
            false => {
                let directory = path.parent().map_or(Ok(()), std::fs::create_dir_all);
                let file = directory.and_then(|()| File::create(path));
                (TraceFormat::JsonLines, Box::new(file.map_err(|error| self.blame(error))?))
            }
        };
        let filter = TraceFilter { nodes, kinds: self.trace_kind.clone(), times };
        Ok(Some(
            self.opened
                .get_or_init(|| Tracer::new(scenario.names(), filter, format, writer))
                .clone(),
        ))
    }

    /// Ends the trace that [`TraceArguments::open`] began.
    pub fn finish(&self) -> Result<(), String> {
        self.opened.get().map_or(Ok(()), Tracer::finish).map_err(|error| self.blame(error))
    }

    fn blame(&self, error: io::Error) -> String {
        format!(
            "cannot write the trace to {}: {error}",
            self.trace.clone().unwrap_or_default().display()
        )
    }
}
