//! A user's application: its schema, its transactions, and what must never be true of its data.
//! `docs/rehearsing.md` describes the file.

mod setup;
mod template;
mod transaction;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use understudy::config::blame_odd_space;

pub(crate) use self::setup::SetupStatement;
pub(crate) use self::template::Template;
use self::transaction::TransactionSection;
pub(crate) use self::transaction::{Draw, OnUnknown, Transaction};
use super::load::{CLIENTS_MAX, Crew};
use super::span::Span;
use super::text_file::read_text;

/// The applications that need no file, each with its name, its text and its setup.
pub(crate) const BUILT_IN: [[&str; 3]; 2] = [
    [
        "@bank",
        include_str!("../../../../examples/bank/careful.toml"),
        include_str!("../../../../examples/bank/schema.sql"),
    ],
    [
        "@shop",
        include_str!("../../../../examples/shop/shop.toml"),
        include_str!("../../../../examples/shop/schema.sql"),
    ],
];

/// The databases of the server and of the simulator's own clients. `app` and `side` may have a number.
const RESERVED: [&str; 11] = [
    "app",
    "side",
    "grid",
    "nudge",
    "jottings",
    "understudy",
    "replica_tree",
    "dolt_cluster",
    "mysql",
    "information_schema",
    "performance_schema",
];

#[derive(Clone, Debug)]
pub(crate) struct Application {
    /// The file's path as the user gave it, or the name of a built-in application.
    pub name: PathBuf,
    /// Like `name`, but valid from any directory.
    pub location: PathBuf,
    pub database: String,
    /// The setup's file, for messages.
    pub setup_name: String,
    pub setup: Vec<SetupStatement>,
    pub transactions: Vec<Transaction>,
    /// Queries that must find no row, by their names.
    pub never: BTreeMap<String, Template>,
    pub crew: Crew,
    /// How long a request takes to reach a server, and its reply to come back.
    pub distance: Duration,
    /// How long a client waits for a reply.
    pub timeout: Duration,
    /// Whether the run has no faults, so that any error in the setup or in a query is the file's.
    pub is_on_trial: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    database: Spanned<String>,
    setup: Option<String>,
    clients: Option<Spanned<usize>>,
    rest: Option<Span>,
    #[serde(default)]
    distance: Span,
    timeout: Option<Spanned<Span>>,
    #[serde(default)]
    transaction: Vec<Spanned<TransactionSection>>,
    #[serde(default)]
    never: BTreeMap<String, Spanned<String>>,
}

impl Application {
    /// Reads the file `name`, which may be relative to `directory`, or takes the built-in application of
    /// that name.
    pub fn load(directory: &Path, name: &Path) -> Result<Application, String> {
        if let Some([_, text, setup]) = BUILT_IN.iter().find(|[known, ..]| name == *known) {
            return Application::parse(text, name, |_| Ok((*setup).to_owned()));
        }
        let path = directory.join(name);
        let text = read_text(&path)?;
        let beside = |setup: &str| read_text(&path.with_file_name("").join(setup));
        let application = Application::parse(&text, &path, beside)
            .map_err(|why| format!("{}: {}", path.display(), blame_odd_space(&text, why)))?;
        let location = std::path::absolute(&path).map_err(|error| error.to_string())?;
        Ok(Application { location, ..application })
    }

    pub fn refusal_of_a_mesh(&self) -> String {
        let name = self.name.display();
        format!(
            "{name} cannot run on a mesh, which takes only time-series writes and no transactions"
        )
    }

    pub fn is_built_in(&self) -> bool {
        BUILT_IN.iter().any(|[name, ..]| self.location == Path::new(name))
    }

    fn parse(
        text: &str,
        name: &Path,
        read_setup: impl Fn(&str) -> Result<String, String>,
    ) -> Result<Application, String> {
        let at = |span: std::ops::Range<usize>, why: String| {
            format!("line {}: {why}", text[..span.start].split('\n').count())
        };
        let file: File = toml::from_str(text).map_err(|error| error.to_string())?;
        let database = file.database.get_ref().clone();
        let stem = database.trim_end_matches(|letter: char| letter.is_ascii_digit());
        if database.is_empty() || RESERVED.contains(&stem.to_lowercase().as_str()) {
            let why = format!(
                "the simulator or the server needs the name `{database}` for itself; choose \
                 another, and the setup is loaded under that"
            );
            return Err(at(file.database.span(), why));
        }
        if let Some(clients) = file.clients.as_ref().filter(|it| *it.get_ref() > CLIENTS_MAX) {
            return Err(at(clients.span(), format!("there are at most {CLIENTS_MAX} clients")));
        }
        if let Some(timeout) = file.timeout.as_ref().filter(|it| *it.get_ref() < Span::millis(10)) {
            return Err(at(timeout.span(), "`timeout` is at least 10ms".to_owned()));
        }

        let mut transactions = Vec::<Transaction>::new();
        for section in file.transaction {
            let span = section.span();
            let name = section.get_ref().name.clone();
            let blame = |why| at(span.clone(), format!("transaction `{name}`: {why}"));
            if transactions.iter().any(|earlier| earlier.name == name) {
                return Err(blame("an earlier one has the same name".to_owned()));
            }
            transactions.push(Transaction::new(section.into_inner()).map_err(blame)?);
        }
        if !transactions.is_empty() && transactions.iter().all(|it| it.weight == 0) {
            return Err("every `[[transaction]]` has `weight = 0`, so none would run".to_owned());
        }
        transactions.retain(|transaction| transaction.weight > 0);
        if transactions.is_empty() && file.never.is_empty() {
            return Err("it has no `[[transaction]]` and no `[never]`".to_owned());
        }
        let mut never = BTreeMap::new();
        for (name, sql) in file.never {
            let blame = |why| at(sql.span(), format!("never.{name}: {why}"));
            let query = transaction::query(sql.get_ref()).map_err(blame)?;
            if let Some(parameter) = query.parameters().next() {
                return Err(blame(format!("it has `:{parameter}`, but only transactions draw")));
            }
            never.insert(name, query);
        }

        let setup_name = file.setup.clone().unwrap_or_default();
        let script = file.setup.as_deref().map(read_setup).transpose().map_err(|why| {
            let is_binary = why.contains("not UTF-8");
            format!("{why}{}", if is_binary { ", or dump it with --hex-blob" } else { "" })
        })?;
        let setup = setup::statements(&script.unwrap_or_default(), &database)
            .map_err(|why| format!("{setup_name}, {why}"))?;
        let crew = Crew { clients: 4, rest: Duration::from_millis(200) };
        Ok(Application {
            name: name.to_owned(),
            location: name.to_owned(),
            database,
            setup_name,
            setup,
            transactions,
            never,
            crew: crew.changed(file.clients.map(Spanned::into_inner), file.rest),
            distance: file.distance.0,
            // The default is longer than the server's wait for a quorum, so that clients see its error.
            timeout: file.timeout.map_or(Duration::from_secs(7), |it| it.into_inner().0),
            is_on_trial: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = r#"database = "bank"
[[transaction]]
name = "pay"
draw = { to = "1..100", id = "unique" }
sql = ["SELECT cents AS have FROM account", "INSERT INTO payment VALUES (:id, :to, :have)"]
kept = "SELECT 1 FROM payment WHERE id = :id"
[never]
debt = "SELECT 1 FROM account WHERE cents < 0"
"#;

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        let parse = |text: &str| Application::parse(text, "a".as_ref(), |_| Ok(String::new()));
        assert!(parse(FILE).is_ok());
        for (right, wrong, line, phrase) in [
            ("bank", "app2", 1, "choose another"),
            ("1..100", "5..5", 4, "leaves out its end"),
            ("unique", "uniq", 4, "cannot be drawn"),
            ("\"unique\"", "[]", 4, "cannot be drawn"),
            (":have", ":hav", 2, "`:hav`"),
            ("= :id", "= :key", 2, "`:key`"),
            ("SELECT cents", "COMMIT; SELECT cents", 2, "several statements"),
            ("SELECT cents AS have FROM", "TRUNCATE", 2, "would end the transaction"),
            ("SELECT 1 FROM payment", "DELETE FROM payment", 2, "not a `SELECT`"),
            ("kept", "kep", 6, "unknown field"),
            ("< 0", "< :id", 8, "only transactions draw"),
        ] {
            let error = parse(&FILE.replacen(right, wrong, 1)).expect_err(wrong);
            assert!(error.contains(&format!("line {line}")) && error.contains(phrase), "{error}");
        }
    }
}
