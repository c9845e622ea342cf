//! The columns of a `SELECT`: what its wildcards stand for, and what each column is called.

use std::collections::{BTreeMap, BTreeSet};

use super::scope::{Kind, invalid, is_number};
use super::source::{Keys, fits};
use crate::series::ColumnKind;
use crate::sql::error::Result;
use crate::sql::syntax::influxql::SelectedField;
use crate::sql::syntax::tree::{Expr, InfluxTerm};

/// SQLite allows 2000, of which a stream needs some for itself.
pub(super) const MAX_FIELDS: usize = 1500;

fn key(name: &str) -> Expr {
    InfluxTerm::Key(name.to_owned(), None).into()
}

/// The tags that `GROUP BY` names.
pub(super) fn grouped_tags(dimensions: &[Expr], keys: &Keys) -> Result<BTreeSet<String>> {
    let mut tags = BTreeSet::new();
    for dimension in dimensions.iter().filter(|it| !matches!(it, Expr::Call(_))) {
        match dimension.as_influx() {
            Some(InfluxTerm::Key(name, _)) if name.eq_ignore_ascii_case("time") => {
                return Err(invalid("time() is a function and expects at least one argument"));
            }
            Some(InfluxTerm::Key(name, _)) => drop(tags.insert(name.clone())),
            Some(InfluxTerm::Wildcard(_)) => tags.extend(keys.tags.iter().cloned()),
            Some(InfluxTerm::Pattern(pattern)) => {
                let regex = pattern.regex();
                tags.extend(keys.tags.iter().filter(|it| regex.is_match(it)).cloned());
            }
            _ => return Err(invalid("only time and tag dimensions allowed")),
        }
    }
    Ok(tags)
}

/// The fields without `time`, and with each wildcard and regular expression replaced by what it chooses.
pub(super) fn expand(
    fields: &[SelectedField],
    dimensions: &[Expr],
    keys: &Keys,
) -> Result<Vec<SelectedField>> {
    let named = dimensions.iter().filter_map(Expr::as_influx);
    let is_grouped = |tag: &String| {
        named.clone().any(|it| !matches!(it, InfluxTerm::Key(name, _) if name != tag))
    };
    let tags = keys.tags.iter().filter(|it| !keys.fields.is_empty() && !is_grouped(it));
    let tags = tags.map(|name| (name, Some(ColumnKind::Tag)));
    let mut all = Vec::from_iter(keys.fields.iter().map(|(name, kind)| (name, *kind)).chain(tags));
    all.sort();

    let mut expanded = Vec::new();
    for field in fields.iter().filter(|it| !is_time_column(it)) {
        let (function, argument) = innermost(&field.value);
        let Some(chosen) = choose(argument, &all) else {
            expanded.push(field.clone());
            continue;
        };
        for (name, kind) in chosen {
            let mut value = field.value.clone();
            replace_innermost(&mut value, key(name));
            match function {
                None => expanded.push(SelectedField { value, alias: None }),
                Some(function) if takes(function, kind) => {
                    let alias = Some(format!("{}_{name}", field_name(field)));
                    expanded.push(SelectedField { value, alias });
                }
                Some(_) => {}
            }
        }
        if expanded.len() > MAX_FIELDS {
            return Err(invalid(format!("a SELECT has at most {MAX_FIELDS} columns")));
        }
    }
    Ok(expanded)
}

pub(super) fn is_time_column(field: &SelectedField) -> bool {
    matches!(field.value.as_influx(), Some(InfluxTerm::Key(name, _)) if name == "time")
}

/// The innermost of the calls that are each the first argument of the next, and its first argument.
fn innermost(mut value: &Expr) -> (Option<&str>, &Expr) {
    let mut function = None;
    while let Expr::Call(call) = value
        && let Some(first) = call.arguments.first()
    {
        function = Some(&*call.name);
        value = first;
    }
    (function, value)
}

fn replace_innermost(value: &mut Expr, new: Expr) {
    match value {
        Expr::Call(call) => replace_innermost(&mut call.arguments[0], new),
        _ => *value = new,
    }
}

/// `None` if `term` is neither a wildcard nor a regular expression.
fn choose<'a>(term: &Expr, all: &[(&'a String, Kind)]) -> Option<Vec<(&'a String, Kind)>> {
    let all = all.iter().copied();
    Some(match term.as_influx()? {
        InfluxTerm::Wildcard(role) => all.filter(|(_, kind)| fits(*kind, *role)).collect(),
        InfluxTerm::Pattern(pattern) => {
            let regex = pattern.regex();
            all.filter(|(name, _)| regex.is_match(name)).collect()
        }
        _ => return None,
    })
}

/// Whether a wildcard in a call of `function` stands for the fields of this type.
fn takes(function: &str, kind: Kind) -> bool {
    let takes_any = ["count", "first", "last", "distinct", "elapsed", "mode"].contains(&function);
    match kind {
        Some(ColumnKind::String) => takes_any,
        Some(ColumnKind::Boolean) => takes_any || ["min", "max"].contains(&function),
        _ => is_number(kind),
    }
}

/// The name of a field, before it is told from others of the same name.
pub(super) fn field_name(field: &SelectedField) -> String {
    fn names<'a>(value: &'a Expr, found: &mut Vec<&'a str>) {
        match (value, value.as_influx()) {
            (Expr::Call(call), _) => found.push(&call.name),
            (Expr::Binary(_, left, right), _) => {
                [left, right].iter().for_each(|it| names(it, found))
            }
            (_, Some(InfluxTerm::Key(name, _))) => found.push(name),
            _ => {}
        }
    }
    field.alias.clone().unwrap_or_else(|| {
        let mut found = Vec::new();
        names(&field.value, &mut found);
        found.join("_")
    })
}

/// An alias is kept as it is. Any other name that is taken gets a number, as in `mean_1`.
pub(super) fn column_names(fields: &[SelectedField]) -> Vec<String> {
    let aliases = fields.iter().filter_map(|it| it.alias.clone());
    let mut next_numbers: BTreeMap<_, _> = aliases.map(|alias| (alias, 1)).collect();
    let name_of = |field: &SelectedField| {
        let mut name = field_name(field);
        if field.alias.is_some() {
            return name;
        }
        if let Some(mut number) = next_numbers.get(&name).copied() {
            while next_numbers.contains_key(&format!("{name}_{number}")) {
                number += 1;
            }
            next_numbers.insert(name.clone(), number + 1);
            name = format!("{name}_{number}");
        }
        next_numbers.insert(name.clone(), 1);
        name
    };
    fields.iter().map(name_of).collect()
}
