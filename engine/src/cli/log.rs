//! `understudy log`.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Outcome, block_on};
use crate::admin::{Archive, RestorePoint};
use crate::host::Host;
use crate::log::{Body, Inspector, Position, Record};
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
    /// Of a backup, only this chain [default: all, the oldest first]
    #[arg(long, value_name = "N")]
    chain: Option<u64>,
}

pub(super) fn run(Arguments { directory, from, to, chain }: Arguments) -> Outcome {
    let wanted = Position(from.unwrap_or(0))..=to.map_or(Position::MAX, Position);
    block_on(async {
        let host = Host::real();
        let mut is_empty = true;
        let mut output = BufWriter::new(io::stdout().lock());
        for (chain, segments) in find_logs(&host, &directory, chain)? {
            let mut inspector = Inspector::open(&host, &segments, *wanted.start())?;
            while let Some(records) = inspector.read()? {
                for record in records.iter().filter(|record| wanted.contains(&record.position)) {
                    is_empty = false;
                    print(record, chain, &mut output)?;
                }
                if records.last().is_some_and(|last| last.position >= *wanted.end()) {
                    break;
                }
            }
        }
        if is_empty {
            eprintln!("{} has no such records; a snapshot holds none", directory.display());
        }
        Ok(output.flush()?)
    })
}

/// Each directory of segments, with its number if it is a backup's chain.
fn find_logs(
    host: &Host,
    directory: &Path,
    named: Option<u64>,
) -> Outcome<Vec<(Option<u64>, PathBuf)>> {
    if let Some(archive) = Archive::open(host, directory)? {
        archive.chain_with(RestorePoint::Latest, named)?;
        let chains =
            archive.chains().iter().filter(|it| named.is_none_or(|named| named == it.number));
        return Ok(chains
            .map(|chain| (Some(chain.number), archive.log_directory(chain)))
            .collect());
    }
    let found = store::log_directory(host, directory)?;
    let found = found
        .ok_or_else(|| format!("{} is not a data directory or a backup", directory.display()))?;
    Ok(vec![(None, found)])
}

/// Prints a record as one line of JSON. Changes are written as they are decoded, since a record may hold
/// millions.
fn print(record: &Record, chain: Option<u64>, output: &mut impl Write) -> Outcome {
    let Record { position, epoch, time, hash, .. } = record;
    let epoch = json!(epoch);
    let time = json!(time.to_string());
    write!(
        output,
        r#"{{"position":{position},"epoch":{epoch},"time":{time},"hash":"{:032x}","#,
        hash.0
    )?;
    chain.map(|chain| write!(output, r#""chain":{chain},"#)).transpose()?;
    if let Body::Term { writer, .. } = Body::decode(&record.body)? {
        write!(output, r#""writer":"{writer}","#)?;
    }
    write!(output, r#""changes":["#)?;
    let mut separator = "";
    let mut written = Ok(());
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
