//! `--stop-at`, and the looks that it allows.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use crate::inspect::{Findings, Inspection, Query};
use crate::run::Outcome;
use crate::scenario::{Scenario, Span};
use crate::story::{Printed, Table, seconds};

#[derive(Args)]
pub(super) struct Stop {
    /// Play the same run only up to this moment, such as 7.5s
    #[arg(long, value_name = "TIME")]
    pub stop_at: Option<Span>,
    /// The node that --sql asks
    #[arg(long, value_name = "NODE", requires = "sql")]
    on: Option<String>,
    /// Print what the node would answer at the stop; repeat it for several statements on one connection
    #[arg(long, value_name = "SQL", requires_all = ["stop_at", "on"])]
    sql: Vec<String>,
    /// Write each node's disk at the stop as the data directory DIR/NODE
    #[arg(long, value_name = "DIR", requires = "stop_at")]
    export: Option<PathBuf>,
}

/// What a stop adds to the JSON.
#[derive(Default, Serialize)]
pub(super) struct StopReport {
    #[serde(skip_serializing_if = "Option::is_none")]
    stopped_at_secs: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<Vec<Vec<String>>>,
    #[serde(skip)]
    pub text: String,
}

impl Stop {
    /// Checks the flags, before anything is played.
    pub fn inspection(&self, scenario: &Scenario) -> Result<Option<Inspection>, String> {
        let Some(Span(at)) = self.stop_at else { return Ok(None) };
        self.on
            .iter()
            .try_for_each(|name| scenario.check_name(name))
            .map_err(|why| format!("--on: {why}"))?;
        for directory in self.directories(scenario) {
            if directory.is_file()
                || directory.read_dir().is_ok_and(|mut names| names.next().is_some())
            {
                return Err(format!(
                    "--export: {} is in use; name another directory",
                    directory.display()
                ));
            }
        }
        let query =
            self.on.as_ref().map(|name| Query { node: scenario.node(name), sql: self.sql.clone() });
        Ok(Some(Inspection { at, query, copies_disks: self.export.is_some() }))
    }

    /// Writes the disks, and tells what was found.
    pub fn conclude(&self, scenario: &Scenario, outcome: &Outcome) -> Result<StopReport, String> {
        let Some(at) = self.stop_at else { return Ok(StopReport::default()) };
        let time = seconds(outcome.elapsed);
        let Some(Findings { reply, disks }) = &outcome.findings else {
            return Err(format!("the run broke off at {time}, before {at}"));
        };
        let mut report = StopReport {
            stopped_at_secs: Some(outcome.elapsed.as_secs_f64()),
            ..StopReport::default()
        };
        if outcome.is_judged {
            report.text += &format!("The run ends at {time}, before {at}. This is its end.\n\n");
        }
        for (directory, disk) in self.directories(scenario).zip(disks) {
            disk.write(&directory)
                .map_err(|error| format!("cannot write {}: {error}", directory.display()))?;
            report.text += &format!("wrote {}\n", directory.display());
        }
        if let (Some(name), Some(reply)) = (&self.on, reply) {
            let reply =
                reply.clone().map_err(|why| format!("{name} gives no rows at {time}: {why}"))?;
            let lines = Printed::Table(Table::whole(&reply.columns, &reply.rows)).lines();
            report.text += &format!("{name} answers at {time}:\n{}\n\n", lines.join("\n"));
            report.columns = Some(reply.columns);
            report.rows = Some(reply.rows);
        }
        Ok(report)
    }

    fn directories<'a>(&'a self, scenario: &'a Scenario) -> impl Iterator<Item = PathBuf> {
        self.export.iter().flat_map(|root| scenario.nodes.keys().map(|name| root.join(name)))
    }
}
