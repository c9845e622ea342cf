//! One kind of transaction of an application.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Deserialize;
use toml::Value;

use super::template::{Template, is_in_name};
use crate::scenario::one_or_many;
use crate::sql_tokens::{Literal, Token, Verb, tokens};

#[derive(Clone, Debug)]
pub(crate) struct Transaction {
    pub name: String,
    pub weight: u32,
    pub draws: BTreeMap<String, Draw>,
    /// What goes between `BEGIN` and `COMMIT`.
    pub statements: Vec<Template>,
    pub on_unknown: OnUnknown,
    /// Finds a row if the transaction has survived.
    pub kept: Option<Template>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) enum Draw {
    Range(Range<i64>),
    OneOf(Vec<Literal>),
    Unique,
}

/// What a client does when it cannot tell whether its commit took effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnUnknown {
    #[default]
    GiveUp,
    /// Runs the transaction again, with the same drawn values.
    Retry,
}

/// A `[[transaction]]` as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TransactionSection {
    pub name: String,
    weight: Option<u32>,
    #[serde(default)]
    draw: BTreeMap<String, Draw>,
    #[serde(with = "one_or_many")]
    sql: Vec<String>,
    #[serde(default)]
    on_unknown: OnUnknown,
    kept: Option<String>,
}

impl Transaction {
    pub(super) fn new(section: TransactionSection) -> Result<Transaction, String> {
        let TransactionSection { name, weight, draw: draws, sql, on_unknown, kept } = section;
        if let Some(name) = draws.keys().find(|it| it.is_empty() || !it.chars().all(is_in_name)) {
            return Err(format!("`{name}` cannot be a parameter; use letters, digits and `_`"));
        }
        // The client begins and commits by itself, so a file need not say that.
        let mut sql = sql.as_slice();
        if sql.first().is_some_and(|first| Verb::of(first) == Verb::Begin) {
            sql = &sql[1..];
        }
        if sql.last().is_some_and(|last| Verb::of(last) == Verb::Commit) {
            sql = &sql[..sql.len() - 1];
        }
        if sql.is_empty() {
            return Err("`sql` has no statement".to_owned());
        }
        let statements = sql.iter().map(|sql| statement(sql)).collect::<Result<Vec<_>, _>>()?;
        let kept = kept.map(|sql| query(&sql).map_err(|why| format!("`kept`: {why}")));
        let kept = kept.transpose()?;
        for (index, template) in statements.iter().chain(&kept).enumerate() {
            let is_read = |name| statements[..index].iter().any(|it| it.may_return(name));
            let mut names = template.parameters();
            if let Some(name) = names.find(|name| !draws.contains_key(*name) && !is_read(name)) {
                return Err(format!(
                    "`:{name}` in `{}` is not in `draw`, nor a column that an earlier statement \
                     selects",
                    template.text
                ));
            }
        }
        Ok(Transaction { name, weight: weight.unwrap_or(1), draws, statements, on_unknown, kept })
    }

    /// Whether a statement after the one of this index, or `kept`, has `name` as a parameter.
    pub fn needs_after(&self, index: usize, name: &str) -> bool {
        let mut later = self.statements[index + 1..].iter().chain(&self.kept);
        !self.draws.contains_key(name) && later.any(|it| it.parameters().any(|used| used == name))
    }

    /// Whether `kept` asks for a value that no other transaction has, and for none that is read.
    pub fn has_unique_proof(&self) -> bool {
        let draws = || self.kept.iter().flat_map(Template::parameters).map(|it| self.draws.get(it));
        draws().all(|draw| draw.is_some()) && draws().any(|draw| draw == Some(&Draw::Unique))
    }
}

fn statement(sql: &str) -> Result<Template, String> {
    let template = Template::new(sql);
    let text = &template.text;
    if tokens(text).next().is_none() {
        return Err("a statement is empty".to_owned());
    } else if tokens(text).any(|(token, _)| token == Token::Symbol(';')) {
        return Err(format!("`{text}` is several statements; give each a string of its own"));
    }
    match Verb::of(text) {
        Verb::Begin | Verb::Commit | Verb::Rollback | Verb::Define | Verb::EndsTransaction => {
            Err(format!("`{text}` would end the transaction, which the client begins and commits"))
        }
        Verb::Read | Verb::Write | Verb::Other => Ok(template),
    }
}

/// A statement that only reads.
pub(super) fn query(sql: &str) -> Result<Template, String> {
    let template = statement(sql)?;
    match Verb::of(&template.text) {
        Verb::Read => Ok(template),
        _ => Err(format!("`{}` is not a `SELECT`", template.text)),
    }
}

impl TryFrom<Value> for Draw {
    type Error = String;

    fn try_from(value: Value) -> Result<Draw, String> {
        let bounds = value.as_str().and_then(|text| text.split_once(".."));
        let range = bounds
            .and_then(|(start, end)| Some(start.trim().parse().ok()?..end.trim().parse().ok()?));
        match (&value, range) {
            (_, Some(range)) if Range::<i64>::is_empty(&range) => {
                Err(format!("{value} holds no number; a range leaves out its end"))
            }
            (_, Some(range)) => Ok(Draw::Range(range)),
            (Value::String(word), _) if word == "unique" => Ok(Draw::Unique),
            (Value::Array(choices), _) if !choices.is_empty() => {
                choices.iter().map(literal).collect::<Result<_, _>>().map(Draw::OneOf)
            }
            _ => Err(format!(
                "{value} cannot be drawn; write a range such as \"1..100\", a list of values to \
                 pick from, or \"unique\""
            )),
        }
    }
}

fn literal(value: &Value) -> Result<Literal, String> {
    let literal = match value {
        Value::String(text) => Some(Literal::text(text)),
        Value::Integer(number) => Some(Literal::integer(*number)),
        Value::Float(number) => Literal::number(&format!("{number:?}")),
        Value::Boolean(truth) => Some(Literal::integer(i64::from(*truth))),
        Value::Datetime(time) => Some(Literal::text(&time.to_string().replace('T', " "))),
        Value::Array(_) | Value::Table(_) => None,
    };
    literal.ok_or_else(|| format!("{value} is not a number, a text or a time"))
}
