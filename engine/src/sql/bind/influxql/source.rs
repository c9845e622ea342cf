//! The measurements that a query reads.

use crate::sql::bind::convert::choose;
use std::collections::{BTreeMap, BTreeSet};

use super::condition::Condition;
use super::scan::{Edge, Scan};
use super::scope::{Grouping, Kind, PointBinder, TimeRange, Typed};
use super::sql::{self, ALIAS};
use super::stream::Stream;
use crate::series::{ColumnKind, POLICY_TAG, SeriesColumn, TagSeek, policy_tag};
use crate::sql::bind::scope::dynamic;
use crate::sql::emit::tree::{Expr, Operation, Query, Select, TableUse};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::influxql::{Measurement, Page};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::KeyRole;

/// A tag or a field, as a query names it.
pub(super) type Key<'a> = (&'a str, Option<KeyRole>);

/// The names that a source has, and their types.
#[derive(Default)]
pub(super) struct Keys {
    /// A subquery's columns are all fields, though some may hold a tag's values.
    pub fields: BTreeMap<String, Kind>,
    pub tags: BTreeSet<String>,
    /// The names that have several types, in different measurements.
    pub conflicts: BTreeSet<String>,
}

impl Keys {
    pub fn of(tables: &[PointTable]) -> Keys {
        let mut keys = Keys::default();
        let mut kinds = BTreeMap::new();
        for SeriesColumn { name, kind } in tables.iter().flat_map(|it| &it.columns) {
            if *kinds.entry(name).or_insert(kind) != kind {
                keys.conflicts.insert(name.clone());
            }
            match kind {
                ColumnKind::Tag => drop(keys.tags.insert(name.clone())),
                _ => drop(keys.fields.insert(name.clone(), Some(*kind))),
            }
        }
        keys
    }

    pub fn kind(&self, (name, role): Key) -> Result<Kind> {
        if self.conflicts.contains(name) {
            return Err(SqlError::unsupported(format!(
                "reading \"{name}\" from measurements in which it has different types"
            )));
        }
        let tag = self.tags.contains(name).then_some(ColumnKind::Tag);
        Ok(self.fields.get(name).copied().unwrap_or(tag).filter(|kind| fits(Some(*kind), role)))
    }
}

pub(super) fn fits(kind: Kind, role: Option<KeyRole>) -> bool {
    role.is_none_or(|role| (role == KeyRole::Tag) == (kind == Some(ColumnKind::Tag)))
}

/// A measurement's table.
pub(super) struct PointTable {
    pub name: String,
    /// In the order of their names, and without the tag that holds the policy.
    pub columns: Vec<SeriesColumn>,
    /// Chooses the points of the policy that is read.
    policy: Option<Expr>,
}

impl PointTable {
    /// The tables that a `SELECT` reads, each under one policy.
    pub fn selected(binder: &PointBinder, sources: &[Measurement]) -> Result<Vec<PointTable>> {
        let policies = binder.schema.policies()?;
        let default = policies.iter().find(|it| it.is_default).map(|it| &*it.name);
        let names = binder.schema.measurement_names()?;
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let mut tables = BTreeMap::new();
        for source in sources {
            let policy = source.policy.as_deref().or(binder.policy).or(default).unwrap_or_default();
            if !policies.iter().any(|it| it.name == policy) {
                return Err(
                    Code::DoesNotExist.error(format!("retention policy not found: {policy}"))
                );
            }
            for name in source.name.choose(&names) {
                if tables.insert(name, policy).is_some() {
                    return Err(SqlError::unsupported(format!(
                        "reading \"{name}\" twice in one FROM"
                    )));
                }
            }
        }
        let load = |(name, policy)| PointTable::load(binder, name, Some(policy)).transpose();
        tables.into_iter().filter_map(load).collect()
    }

    /// The tables that a `SHOW` reads, with the points of all policies.
    pub fn listed(binder: &PointBinder, sources: &[Measurement]) -> Result<Vec<PointTable>> {
        let names = binder.schema.measurement_names()?;
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let chosen: BTreeSet<_> = match sources {
            [] => names.into_iter().collect(),
            _ => sources.iter().flat_map(|it| it.name.choose(&names)).collect(),
        };
        chosen.into_iter().filter_map(|it| PointTable::load(binder, it, None).transpose()).collect()
    }

    fn load(binder: &PointBinder, name: &str, policy: Option<&str>) -> Result<Option<PointTable>> {
        let Some(mut columns) = binder.schema.columns(name)? else { return Ok(None) };
        let has_policies = columns.extract_if(.., |it| it.is_named(POLICY_TAG)).count() > 0;
        columns.sort_by(|left, right| left.name.cmp(&right.name));
        let policy = policy.and_then(|policy| match (policy_tag(policy), has_policies) {
            (None, false) => None,
            (Some(_), false) => Some(sql::integer(0)),
            (tag, true) => Some(sql::infix(
                sql::column(POLICY_TAG),
                " IS ",
                tag.map_or_else(sql::null, sql::text),
            )),
        });
        Ok(Some(PointTable { name: name.to_owned(), columns, policy }))
    }

    pub fn tags(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(|it| it.is_tag()).map(|it| &*it.name)
    }

    fn value(&self, (name, role): Key) -> Typed {
        let column = self.columns.iter().find(|it| it.name == name && fits(Some(it.kind), role));
        column.map_or_else(Typed::unknown, |it| Typed::new(sql::column(name), it.kind))
    }

    /// A tag's value in the form that the table's index has, where a missing tag is the empty string.
    fn tag(&self, name: &str) -> Expr {
        let Typed { value, kind } = self.value((name, Some(KeyRole::Tag)));
        if kind.is_some() { sql::or_empty(value) } else { sql::text("") }
    }

    /// What a name means in a condition. One that is no field is taken for a tag.
    pub fn lookup(&self, name: &str, role: Option<KeyRole>) -> Typed {
        match self.value((name, role)) {
            Typed { kind: None, .. } if role == Some(KeyRole::Field) => Typed::unknown(),
            Typed { kind: None | Some(ColumnKind::Tag), .. } => {
                Typed::new(self.tag(name), ColumnKind::Tag)
            }
            field => field,
        }
    }

    /// The points within `range` that pass the tests.
    pub fn select(
        &self,
        items: Vec<Expr>,
        range: TimeRange,
        tests: impl IntoIterator<Item = Expr>,
    ) -> Select {
        self.scan(range, tests).select(items)
    }

    fn scan(&self, range: TimeRange, tests: impl IntoIterator<Item = Expr>) -> Scan {
        let test = sql::all(self.policy.clone().into_iter().chain(tests));
        let table =
            TableUse { name: quote_name(&self.name), alias: ALIAS.into(), hint: String::new() };
        Scan { table, range, test, index: None, edge: None }
    }

    /// `SLIMIT` counts the series that pass `test`, even those that give no row. It orders them by the names of
    /// the grouped tags that they have, and then by the values.
    fn is_in_page(&self, page: Page, test: Option<Expr>, grouping: &Grouping) -> Expr {
        let tags = || {
            grouping.tags.iter().map(|name| (name, self.value((name, Some(KeyRole::Tag))).value))
        };
        let names = tags()
            .map(|(name, value)| choose(sql::is_present(value), sql::text(name), sql::null()));
        let parts = names.chain(tags().map(|(_, value)| value));
        let parts = parts.map(|it| sql::or_empty(sql::infix(sql::text("|"), " || ", it)));
        let key = sql::chain(parts.collect(), " || ", sql::text(""));
        let series = self.select(vec![key.clone()], grouping.range.whole_weeks(), test);
        let mut query = Query::from(Select { distinct: true, ..series });
        query.order.push(sql::by(sql::integer(1), false));
        query.limit = sql::limit(page.limit, page.offset);
        Expr::new(Operation::InQuery(sql::subquery(query)), vec![key], dynamic())
    }
}

/// What a query asks of its source.
pub(super) struct Wanted<'a> {
    /// The values of the stream.
    pub keys: &'a [Key<'a>],
    /// Only the points that have the first of them count. Otherwise any field among them will do.
    pub needs_first: bool,
    pub edge: Option<Edge>,
    pub condition: &'a Condition,
    pub grouping: &'a Grouping,
}

pub(super) fn read(
    binder: &PointBinder,
    tables: &[PointTable],
    all_keys: &Keys,
    series: Page,
    wanted: &Wanted,
) -> Result<Stream> {
    let Wanted { keys, needs_first, ref edge, condition, grouping } = *wanted;
    let mut parts = Vec::new();
    for table in tables {
        let values = Vec::from_iter(keys.iter().map(|key| table.value(*key)));
        let needed = values.iter().take(if needs_first { 1 } else { usize::MAX });
        let fields = needed.filter(|it| it.kind.is_some_and(|kind| kind != ColumnKind::Tag));
        let present = Vec::from_iter(fields.map(|it| sql::is_present(it.value.clone())));
        // A field of one of the measurements is a field in them all.
        let lookup = |name: &str, role: Option<KeyRole>| {
            let is_field = all_keys.fields.contains_key(name) && !all_keys.conflicts.contains(name);
            table.lookup(name, role.or(is_field.then_some(KeyRole::Field)))
        };
        let mut tests = Vec::from_iter(condition.bind(&lookup)?);
        binder.count_nodes(&tests)?;
        if present.is_empty() {
            continue;
        }
        binder.count_read()?;
        tests.push(sql::any(present));
        if !series.is_whole() {
            tests.push(table.is_in_page(series, condition.bind_tags(&lookup)?, grouping));
        }
        let tags = table.tags().flat_map(|name| [table.tag(name), sql::text("\u{1}")]);
        let mut items = vec![sql::text(&table.name)];
        items.extend(grouping.tags.iter().map(|name| table.tag(name)));
        items.extend([sql::column("time"), sql::chain(tags.collect(), " || ", sql::text(""))]);
        items.extend(values.into_iter().map(|it| it.value));
        let tags = Vec::from_iter(table.tags());
        let implied = condition.on_tags(&tags);
        let is_fixed = |tag: &String| {
            !tags.contains(&&**tag) || implied.values_of(tag).is_some_and(|it| it.len() == 1)
        };
        let seek = binder.schema.seek(&table.name, &table.columns, implied)?;
        let has_value = seek.as_ref().map(|TagSeek { tag, values, .. }| {
            let operands =
                [sql::column(tag)].into_iter().chain(values.iter().map(|it| sql::text(it)));
            Expr::new(Operation::InList, operands.collect(), dynamic())
        });
        binder.count_nodes(has_value.as_slice())?;
        tests.extend(has_value);
        let scan = Scan {
            index: seek.map(|it| it.index),
            edge: edge.clone().filter(|_| grouping.tags.iter().all(is_fixed)),
            ..table.scan(grouping.range.within(grouping.readable), tests)
        };
        parts.push(scan.select(items));
    }
    Ok(Stream::union(parts, 1 + grouping.tags.len(), keys.len()))
}
