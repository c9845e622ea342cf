//! `understudy log`.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Outcome, block_on};
use crate::host::Host;
use crate::log::{Body, Inspector, Position, Record};
use crate::replication::operator::{Archive, RestorePoint};
use crate::store::{self, ChangeRow};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A data directory, whose server may be running; a set-aside history; or a backup
    directory: PathBuf,
    /// The first position to print [default: the oldest that is kept]
    #[arg(long, value_name = "N")]
    from: Option<u64>,
    /// The last position to print [default: the newest]
    #[arg(long, value_name = "N")]
    to: Option<u64>,
}

pub(super) fn run(Arguments { directory, from, to }: Arguments) -> Outcome {
    let wanted = Position(from.unwrap_or(0))..=to.map_or(Position::MAX, Position);
    block_on(async {
        let host = Host::real();
        let segments = find_segments(&host, &directory, from.map(Position))?;
        let mut inspector = Inspector::open(&host, &segments, *wanted.start())?;
        let mut output = BufWriter::new(io::stdout().lock());
        while let Some(records) = inspector.read()? {
            for record in records.iter().filter(|record| wanted.contains(&record.position)) {
                print(record, &mut output)?;
            }
            if records.last().is_some_and(|last| last.position >= *wanted.end()) {
                break;
            }
        }
        Ok(output.flush()?)
    })
}

fn find_segments(host: &Host, directory: &Path, from: Option<Position>) -> Outcome<PathBuf> {
    if let Some(archive) = Archive::open(host, directory)? {
        let point =
            from.map_or(RestorePoint::Latest, |from| RestorePoint::Position(from.previous().0));
        return Ok(archive.log_directory(archive.chain_with(point)?));
    }
    let found = store::log_directory(host, directory)?;
    Ok(found
        .ok_or_else(|| format!("{} is not a data directory or a backup", directory.display()))?)
}

/// One line. Changes are written as they are decoded, since a record may hold millions.
fn print(record: &Record, output: &mut impl Write) -> Outcome {
    let Record { position, epoch, time, hash, .. } = record;
    let (epoch, time) = (json!(epoch), json!(time.to_string()));
    write!(
        output,
        r#"{{"position":{position},"epoch":{epoch},"time":{time},"hash":"{:032x}","#,
        hash.0
    )?;
    if let Body::Term { writer, .. } = Body::decode(&record.body)? {
        write!(output, r#""writer":"{writer}","#)?;
    }
    write!(output, r#""changes":["#)?;
    let (mut separator, mut written) = ("", Ok(()));
    let _ = store::describe(record, &mut |change| {
        written = write!(output, "{separator}{}", as_json(change));
        separator = ",";
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    written?;
    Ok(writeln!(output, "]}}")?)
}

fn as_json(ChangeRow { database, table, operation, before, after, .. }: ChangeRow) -> String {
    let mut fields = vec![format!(r#""operation":"{operation}""#)];
    fields.extend(database.map(|name| format!(r#""database":{}"#, json!(name))));
    match table {
        // Rows are JSON already.
        Some(table) => {
            fields.push(format!(r#""table":{}"#, json!(table)));
            fields.extend(before.map(|row| format!(r#""before":{row}"#)));
            fields.extend(after.map(|row| format!(r#""after":{row}"#)));
        }
        None => fields.extend(after.map(|text| format!(r#""text":{}"#, json!(text)))),
    }
    format!("{{{}}}", fields.join(","))
}
