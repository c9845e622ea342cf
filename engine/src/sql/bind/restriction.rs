//! Finds what a `SELECT` requires of the columns of `information_schema`.
//!
//! ORMs ask about one table at a time. If each such query had to read every definition on the server, a
//! migration would take time in the square of its tables. The query still tests each row that is loaded, so
//! a restriction that is not found costs only time.

use crate::sql::schema::same_name;
use crate::sql::syntax::tree::{
    ColumnName, Comparison, Expr, JoinCondition, JoinKind, Select, Source, TableReference,
};

/// A select with more terms than this is not searched to its end.
const MAX_TERMS: usize = 64;

/// Only the rows whose `column` equals `value` matter to the statement.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Restriction {
    /// An index in [`super::Survey::tables`].
    pub table: usize,
    pub column: String,
    /// A literal, a parameter or `DATABASE()`.
    pub value: Expr,
    /// The value is a pattern of `LIKE`.
    pub is_pattern: bool,
}

/// A column of a table, which is given by its index in the survey.
type Place<'a> = (usize, &'a str);

struct Finder<'a> {
    tables: &'a [(usize, &'a TableReference)],
    found: Vec<Restriction>,
    /// A restriction of the first column is one of the second too.
    links: Vec<(Place<'a>, Place<'a>)>,
}

/// `tables` are those of `information_schema` that the select's own `FROM` names.
pub(super) fn restrictions(
    select: &Select,
    tables: &[(usize, &TableReference)],
) -> Vec<Restriction> {
    let mut finder = Finder { tables, found: Vec::new(), links: Vec::new() };
    for term in select.condition.iter().flat_map(terms).take(MAX_TERMS) {
        finder.require(term, true, None);
    }
    select.from.iter().for_each(|source| finder.joins(source));
    let Finder { mut found, mut links, .. } = finder;
    let mut next = 0;
    while let Some(known) = found.get(next).cloned() {
        let starts = |(from, _): &mut (Place, Place)| {
            from.0 == known.table && same_name(from.1, &known.column)
        };
        let ends = links.extract_if(.., starts).map(|(_, end)| end);
        found.extend(ends.map(|(table, column)| Restriction {
            table,
            column: column.to_owned(),
            ..known.clone()
        }));
        next += 1;
    }
    found
}

fn terms(condition: &Expr) -> Vec<&Expr> {
    match condition {
        Expr::And(all) => all.iter().flat_map(terms).collect(),
        one => vec![one],
    }
}

fn is_known_early(value: &Expr) -> bool {
    match value {
        Expr::Call(call) => matches!(&*call.name, "database" | "schema"),
        _ => matches!(value, Expr::Literal(_) | Expr::Parameter(_)),
    }
}

/// Such columns all compare alike, so what equals one of them equals each that this one equals.
fn holds_names(column: &str) -> bool {
    let column = column.to_ascii_lowercase();
    column.ends_with("_schema") || column.ends_with("_name")
}

impl<'a> Finder<'a> {
    fn index_of(&self, source: &Source) -> Option<usize> {
        let Source::Table(table) = source else { return None };
        self.tables.iter().find(|(_, it)| std::ptr::eq(*it, table)).map(|(index, _)| *index)
    }

    /// The tables that a name may mean a column of. A bare name is ambiguous if several have such a column.
    fn owners(&self, column: &ColumnName) -> Vec<usize> {
        let is_meant = |table: &TableReference| {
            let name = table.alias.as_ref().unwrap_or(&table.name.name);
            column
                .table
                .as_ref()
                .is_none_or(|it| it.database.is_none() && same_name(&it.name, name))
        };
        self.tables.iter().filter(|(_, table)| is_meant(table)).map(|(index, _)| *index).collect()
    }

    /// Takes in a term that each row must meet. With `only`, it decides just which rows of that table match.
    fn require(&mut self, term: &'a Expr, takes_bare_names: bool, only: Option<usize>) {
        let (sides, is_pattern) = match term {
            Expr::Compare(Comparison::Equal, left, right) => {
                (vec![(left, right), (right, left)], false)
            }
            Expr::Like { operand, pattern, escape: None } => (vec![(operand, pattern)], true),
            _ => return,
        };
        for (one, other) in sides {
            let Expr::Column(column) = &**one else { continue };
            if column.table.is_none() && !takes_bare_names {
                continue;
            }
            for table in
                self.owners(column).into_iter().filter(|it| only.is_none_or(|only| only == *it))
            {
                match &**other {
                    Expr::Column(from)
                        if !is_pattern && from.table.is_some() && column.table.is_some() =>
                    {
                        for owner in self.owners(from) {
                            self.link((owner, &from.name), (table, &column.name));
                        }
                    }
                    value if is_known_early(value) => {
                        let column = column.name.clone();
                        self.found.push(Restriction {
                            table,
                            column,
                            value: value.clone(),
                            is_pattern,
                        });
                    }
                    _ => {}
                }
            }
        }
    }

    fn link(&mut self, from: Place<'a>, to: Place<'a>) {
        if holds_names(from.1) && holds_names(to.1) && self.links.len() < MAX_TERMS {
            self.links.push((from, to));
        }
    }

    /// Takes in the conditions of the joins that no outer join can make NULL.
    fn joins(&mut self, source: &'a Source) {
        let Source::Join(join) = source else { return };
        let [left, right] = [&join.left, &join.right].map(|side| self.index_of(side));
        let only = match join.kind {
            JoinKind::Inner => None,
            JoinKind::Left if right.is_some() => right,
            JoinKind::Left => return self.joins(&join.left),
            JoinKind::Right | JoinKind::Full => return,
        };
        match (&join.condition, left.zip(right)) {
            (JoinCondition::On(condition), _) => {
                terms(condition)
                    .into_iter()
                    .take(MAX_TERMS)
                    .for_each(|term| self.require(term, false, only));
            }
            (JoinCondition::Using(names), Some((left, right))) => {
                for name in names {
                    self.link((left, name), (right, name));
                    if only.is_none() {
                        self.link((right, name), (left, name));
                    }
                }
            }
            _ => {}
        }
        self.joins(&join.left);
        self.joins(&join.right);
    }
}
