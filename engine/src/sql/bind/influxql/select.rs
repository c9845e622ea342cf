//! A whole `SELECT`, and the subqueries in it.

use std::collections::BTreeSet;

use super::call::{CallBinder, as_key, is_plural, is_selector, ranked_tags, reach};
use super::condition::Condition;
use super::fields::{MAX_FIELDS, column_names, expand, field_name, grouped_tags, is_time_column};
use super::fill::number_as;
use super::join::joined;
use super::scan::Edge;
use super::scope::{Grouping, Kind, PointBinder, TimeRange, Typed, invalid};
use super::source::{self, Key, Keys, PointTable, Wanted};
use super::stream::Stream;
use super::{scalar, sql};
use crate::series::ColumnKind;
use crate::sql::bind::plan::Plan;
use crate::sql::emit;
use crate::sql::emit::tree::{Query, Select};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::{ResultColumn, SeriesLayout};
use crate::sql::syntax::influxql::{Fill, PointSelect, PointSource, SelectedField};
use crate::sql::syntax::tree::{Call, Expr, InfluxTerm};
use crate::sql::types::{Buckets, DataType};

/// Each level takes a dozen of SQLite's, which compiles them by recursion.
const MAX_SUBQUERY_DEPTH: usize = 6;

pub(super) fn plan(binder: &PointBinder, syntax: &PointSelect) -> Result<(Plan, SeriesLayout)> {
    let select = Resolved::new(binder, syntax, 0)?;
    let grouping = select.grouping(None)?;
    let (rows, kinds) = select.bind(&grouping)?;
    let items = rows.keys_and([rows.time()].into_iter().chain(rows.values()));
    let mut query =
        Query::from(Select { items, from: Some(rows.source.clone()), ..Select::default() });
    if !grouping.has_one_series() {
        query.order.extend(rows.keys().into_iter().map(|key| sql::by(key, grouping.descending)));
    }
    if select.follows_tags(&grouping)? {
        query.order.push(sql::by(rows.tiebreak(), grouping.descending));
    }
    query.order.extend(rows.order(grouping.descending));

    let time = syntax.fields.iter().find(|it| is_time_column(it)).map(field_name);
    let mut columns = vec![ResultColumn::default(); rows.key_count];
    columns.push(ResultColumn::new(time.as_deref().unwrap_or("time"), DataType::Any));
    columns.extend(column_names(&select.fields).iter().zip(kinds).map(|(name, kind)| {
        let data_type = match kind {
            Some(ColumnKind::Boolean) => DataType::Boolean,
            Some(ColumnKind::Unsigned) => DataType::UNSIGNED,
            _ => DataType::Any,
        };
        ResultColumn::new(name, data_type)
    }));
    let plan = Plan { sql: emit::query(&query)?, columns: columns.into(), ..Plan::default() };
    Ok((plan, SeriesLayout { tags: grouping.tags, has_time: true, zone: grouping.zone }))
}

/// A `SELECT` whose source has been found, and whose wildcards have been replaced.
struct Resolved<'a> {
    binder: &'a PointBinder<'a>,
    syntax: &'a PointSelect,
    source: Origin<'a>,
    keys: Keys,
    condition: Condition,
    /// One for each column after `time`. So the tags in a call of `top` are here too.
    fields: Vec<SelectedField>,
    tags: BTreeSet<String>,
    is_subquery: bool,
}

enum Origin<'a> {
    Tables(Vec<PointTable>),
    Subquery(Box<Resolved<'a>>),
}

/// What the arithmetic of a `SELECT` works on, each once.
#[derive(Default)]
struct Operands<'a> {
    calls: Vec<&'a Call>,
    keys: Vec<Key<'a>>,
}

impl<'a> Resolved<'a> {
    fn new(binder: &'a PointBinder<'a>, syntax: &'a PointSelect, depth: usize) -> Result<Self> {
        let (source, keys) = match &syntax.source {
            PointSource::Measurements(names) => {
                let tables = PointTable::selected(binder, names)?;
                let keys = Keys::of(&tables);
                (Origin::Tables(tables), keys)
            }
            PointSource::Subquery(_) if depth == MAX_SUBQUERY_DEPTH => {
                let message = format!("subqueries nest deeper than {MAX_SUBQUERY_DEPTH} levels");
                return Err(Code::TooDeep.error(message));
            }
            PointSource::Subquery(_) if !syntax.series.is_whole() => {
                return Err(SqlError::unsupported("SLIMIT and SOFFSET on a subquery's rows"));
            }
            PointSource::Subquery(inner) => {
                let inner = Resolved::new(binder, inner, depth + 1)?;
                let keys = inner.shown_keys(own_buckets(syntax)?)?;
                (Origin::Subquery(inner.into()), keys)
            }
        };
        if syntax.fields.iter().all(is_time_column) {
            return Err(invalid("at least 1 non-time field must be queried"));
        }
        let mut fields = Vec::new();
        for field in expand(&syntax.fields, &syntax.dimensions, &keys)? {
            let tags = if let Expr::Call(call) = &field.value { ranked_tags(call) } else { &[] };
            let tags =
                Vec::from(tags).into_iter().map(|value| SelectedField { value, alias: None });
            fields.extend([field].into_iter().chain(tags));
        }
        let condition =
            Condition::of(syntax.condition.as_ref(), binder.now_ns, syntax.zone.as_ref())?;
        let tags = grouped_tags(&syntax.dimensions, &keys)?;
        Ok(Resolved {
            binder,
            syntax,
            source,
            keys,
            condition,
            fields,
            tags,
            is_subquery: depth > 0,
        })
    }

    /// What a query around this one can name. Their types are found by binding it over no time at all.
    fn shown_keys(&self, outer_buckets: Option<Buckets>) -> Result<Keys> {
        let outer = Grouping {
            range: TimeRange { from: 0, to: 0 },
            readable: TimeRange::ALL,
            has_one_name: false,
            tags: Vec::new(),
            buckets: outer_buckets,
            inherits_buckets: false,
            is_interleaved: false,
            fill: Fill::None,
            descending: self.syntax.descending == Some(true),
            zone: None,
        };
        let (_, kinds) = self.bind(&self.grouping(Some(&outer))?)?;
        // Of two columns with one name, the first counts.
        let fields = self.fields.iter().map(field_name).zip(kinds).rev().collect();
        Ok(Keys { fields, tags: self.tags.clone(), ..Keys::default() })
    }

    fn grouping(&self, outer: Option<&Grouping>) -> Result<Grouping> {
        let syntax = self.syntax;
        let mut grouping = Grouping {
            range: self.condition.range,
            readable: TimeRange::ALL,
            has_one_name: matches!(&self.source, Origin::Tables(it) if it.len() == 1),
            tags: self.tags.iter().cloned().collect(),
            buckets: own_buckets(syntax)?,
            inherits_buckets: false,
            is_interleaved: false,
            fill: syntax.fill.clone(),
            descending: syntax.descending == Some(true),
            zone: syntax.zone.clone(),
        };
        if let Some(outer) = outer {
            if syntax.descending.is_some_and(|it| it != outer.descending) {
                return Err(invalid(
                    "subqueries must be ordered in the same direction as the query itself",
                ));
            }
            grouping.descending = outer.descending;
            grouping.range = grouping.range.within(outer.range);
            let tags = BTreeSet::from_iter(self.tags.iter().chain(&outer.tags));
            grouping.tags = tags.into_iter().cloned().collect();
            grouping.is_interleaved = outer.is_interleaved || grouping.tags != outer.tags;
            if grouping.buckets.is_none() {
                grouping.buckets =
                    outer.buckets.clone().map(|it| Buckets { zone: syntax.zone.clone(), ..it });
                grouping.inherits_buckets = true;
            }
            if grouping.fill == Fill::Null {
                grouping.fill = Fill::None;
            }
        }
        if grouping.buckets.is_some() && grouping.range.to == i64::MAX {
            grouping.range.to = self.binder.now_ns;
        }
        grouping.readable = outer.map_or_else(|| grouping.widened(self.reach()), |it| it.readable);
        Ok(grouping)
    }

    fn reach(&self) -> i64 {
        self.fields.iter().map(|it| reach(&it.value)).max().unwrap_or(0)
    }

    /// Whether the query passes on the one point that a subquery has chosen from each of several series.
    /// InfluxDB leaves those in the order of their tags, which the tiebreak has, and not of their times.
    fn follows_tags(&self, grouping: &Grouping) -> Result<bool> {
        let Origin::Subquery(inner) = &self.source else { return Ok(false) };
        let finer = inner.grouping(Some(grouping))?;
        let calls = inner.operands()?.calls;
        let follows = finer.tags != grouping.tags
            && finer.buckets.is_none()
            && matches!(calls[..], [call] if is_selector(call))
            && (self.operands()?.calls.is_empty() || self.reach() > 0);
        if follows && (is_plural(calls[0]) || self.reach() > 0 || !self.syntax.rows.is_whole()) {
            return Err(unordered());
        }
        Ok(follows)
    }

    fn operands(&self) -> Result<Operands<'_>> {
        let mut found = Operands::default();
        for field in &self.fields {
            let mut all = Vec::new();
            scalar::operands(&field.value, &mut |operand| all.push(operand));
            if all.is_empty() {
                return Err(invalid("field must contain at least one variable"));
            }
            for operand in all {
                if found.calls.len() + found.keys.len() > MAX_FIELDS {
                    return Err(invalid(format!(
                        "a SELECT has at most {MAX_FIELDS} different calls and names"
                    )));
                }
                match (operand, as_key(operand)) {
                    (Expr::Call(call), _)
                        if is_plural(call) && !std::ptr::eq(operand, &field.value) =>
                    {
                        return Err(SqlError::unsupported(format!(
                            "arithmetic on {}()",
                            call.name
                        )));
                    }
                    (Expr::Call(call), _) if found.calls.contains(&&**call) => {}
                    (Expr::Call(call), _) => found.calls.push(call),
                    (_, Some(key)) if found.keys.contains(&key) => {}
                    (_, Some(key)) if key.0 != "time" => found.keys.push(key),
                    _ => {
                        return Err(SqlError::unsupported(
                            "a wildcard, a time, a duration or a comparison inside a column",
                        ));
                    }
                }
            }
        }
        Ok(found)
    }

    /// The rows of the query, and the types of their values.
    fn bind(&self, grouping: &Grouping) -> Result<(Stream, Vec<Kind>)> {
        let operands = self.operands()?;
        let (rows, mut kinds) = match operands.calls[..] {
            [] => (self.raw(&operands.keys, grouping)?, Vec::new()),
            _ => self.computed(&operands, grouping)?,
        };
        for key in &operands.keys {
            kinds.push(self.keys.kind(*key)?);
        }
        let operand = |operand: &Expr| {
            let index = match operand {
                Expr::Call(call) => operands.calls.iter().position(|it| *it == &**call),
                _ => (operands.keys.iter().position(|it| Some(*it) == as_key(operand)))
                    .map(|index| operands.calls.len() + index),
            };
            let index = index.expect("every operand was listed");
            let mut value = rows.value(index);
            if let (Fill::Number(number), []) = (&grouping.fill, &operands.calls[..]) {
                value = sql::call("ifnull", [value, number_as(number, kinds[index])?]);
            }
            Ok(Typed { value, kind: kinds[index] })
        };
        let columns = self.fields.iter().map(|field| {
            if self.is_subquery {
                scalar::check_no_integer_quotient(&field.value, &operand)?;
            }
            scalar::bind(&field.value, &operand)
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let (values, kinds): (Vec<_>, _) =
            columns.into_iter().map(|it| (it.value, it.kind)).unzip();
        self.binder.count_nodes(&values)?;
        Ok((rows.map(values), kinds))
    }

    /// The points themselves, for a query that has no aggregate.
    fn raw(&self, keys: &[Key], grouping: &Grouping) -> Result<Stream> {
        // A wildcard in a call may have matched no field.
        if !self.fields.is_empty() {
            if matches!(self.syntax.fill, Fill::None | Fill::Linear) {
                return Err(invalid("fill(none) and fill(linear) must be used with a function"));
            } else if grouping.fill == Fill::Previous {
                return Err(SqlError::unsupported("fill(previous) without a function"));
            } else if grouping.buckets.is_some() && !grouping.inherits_buckets {
                return Err(invalid("GROUP BY requires at least one aggregate function"));
            }
        }
        let page = self.syntax.rows;
        let count = sql::integer(page.limit.saturating_add(page.offset));
        let edge = (page.limit > 0).then_some(Edge { count, is_latest: grouping.descending });
        let points = self.read(keys, false, edge, grouping)?;
        Ok(match grouping.has_one_series() && !page.is_whole() {
            true => points.page_of_one(page, grouping.descending),
            false => points.page(page, grouping.descending),
        })
    }

    /// The results of the calls, and their types. The keys that stand beside a selector follow them.
    fn computed(&self, operands: &Operands, grouping: &Grouping) -> Result<(Stream, Vec<Kind>)> {
        let Operands { calls, keys } = operands;
        let is_alone = calls.len() == 1;
        let read = |keys: &[Key], edge, grouping: &Grouping| {
            Ok((self.read(keys, true, edge, grouping)?, self.keys.kind(keys[0])?))
        };
        // `top` finds the tags that it ranks by right after its field.
        let ranked = ranked_tags(calls[0]).iter().map(as_key).collect::<Option<Vec<_>>>();
        let ranked = ranked
            .ok_or_else(|| invalid("only fields or tags are allowed in top() and bottom()"))?;
        let beside = [&ranked[..], keys].concat();
        let binder = CallBinder {
            binder: self.binder,
            read: &read,
            beside: &beside,
            is_alone,
            page: self.syntax.rows,
        };
        let mut streams = Vec::new();
        let mut kinds = Vec::new();
        for call in calls {
            let (rows, kind) = binder.bind(call, grouping)?;
            if is_plural(call) && !is_alone {
                return Err(invalid(format!(
                    "{}() cannot be combined with other functions",
                    call.name
                )));
            } else if !(keys.is_empty() || is_alone && is_selector(call)) {
                return Err(invalid("mixing aggregate and non-aggregate queries is not supported"));
            } else if !keys.is_empty() && !matches!(grouping.fill, Fill::Null | Fill::None) {
                return Err(SqlError::unsupported(
                    "tags and fields beside a selector, with a fill other than null or none",
                ));
            }
            let values =
                [rows.value(0)].into_iter().chain(rows.values().split_off(1 + ranked.len()));
            streams.push(rows.map(values.collect()).page(self.syntax.rows, grouping.descending));
            kinds.push(kind);
        }
        let rows = if is_alone { streams.remove(0) } else { joined(&streams, &kinds, grouping)? };
        Ok((rows, kinds))
    }

    fn read(
        &self,
        keys: &[Key],
        needs_first: bool,
        edge: Option<Edge>,
        grouping: &Grouping,
    ) -> Result<Stream> {
        let wanted = Wanted { keys, needs_first, edge, condition: &self.condition, grouping };
        match &self.source {
            Origin::Tables(tables) => {
                source::read(self.binder, tables, &self.keys, self.syntax.series, &wanted)
            }
            Origin::Subquery(inner) => inner.as_source(&wanted),
        }
    }

    /// Refuses the subqueries whose rows InfluxDB drops or repeats, by the accident of how it merges them.
    fn check_as_source(&self, grouping: &Grouping, wanted: &Wanted) -> Result<()> {
        let outer = wanted.grouping;
        let is_filled = grouping.buckets.is_some() && grouping.fill != Fill::None;
        if grouping.is_interleaved && (is_filled || !self.syntax.rows.is_whole()) {
            return Err(SqlError::unsupported(
                "fill() or LIMIT in a subquery that groups by more tags than the query around it",
            ));
        }
        if self.follows_tags(grouping)? {
            return Err(unordered());
        }
        let read = grouping.widened(1).within(grouping.readable);
        let transforms_points = grouping.inherits_buckets && self.reach() > 0;
        if transforms_points && outer.fill != Fill::None && read.within(outer.range) != read {
            return Err(SqlError::unsupported(
                "this transformation of a subquery that transforms points; give the subquery a \
                 GROUP BY time of its own",
            ));
        }
        let has_fixed_start = outer.buckets.is_none() || outer.fill != Fill::None;
        if wanted.needs_first && has_fixed_start && grouping.earliest() < outer.earliest() {
            return Err(SqlError::unsupported(
                "a subquery whose first bucket starts before the time range of the query around \
                 it; move the condition on time into the subquery",
            ));
        }
        Ok(())
    }

    /// This query's rows, as the points of the query around it.
    fn as_source(&self, wanted: &Wanted) -> Result<Stream> {
        self.binder.count_read()?;
        let grouping = self.grouping(Some(wanted.grouping))?;
        self.check_as_source(&grouping, wanted)?;
        let (rows, kinds) = self.bind(&grouping)?;
        let keys = rows.keys();
        let tag = |name: &str| {
            grouping.tags.iter().position(|it| it == name).map(|it| keys[1 + it].clone())
        };
        let names = Vec::from_iter(self.fields.iter().map(field_name));
        let find = |name: &str| match names.iter().position(|it| it == name) {
            Some(index) => Typed { value: rows.value(index), kind: kinds[index] },
            None => (tag(name).filter(|_| self.tags.contains(name)))
                .map_or_else(Typed::unknown, |it| Typed::new(it, ColumnKind::Tag)),
        };
        let values = Vec::from_iter(wanted.keys.iter().map(|(name, _)| find(name)));
        let lookup = |name: &str, _| match names.iter().any(|it| it == name) {
            true => find(name),
            false => Typed::new(tag(name).unwrap_or_else(|| sql::text("")), ColumnKind::Tag),
        };
        let mut tests = Vec::from_iter(wanted.condition.bind(&lookup)?);
        self.binder.count_nodes(&tests)?;
        if wanted.needs_first {
            tests.push(sql::is_present(values[0].value.clone()));
        } else if values.iter().all(|it| it.kind.is_none()) {
            tests.push(sql::integer(0));
        }
        let parts = keys[1..].iter().flat_map(|key| [key.clone(), sql::text("\u{1}")]);
        let tiebreak = sql::chain(parts.chain([rows.tiebreak()]).collect(), " || ", sql::null());
        let mut items = vec![keys[0].clone()];
        items.extend(wanted.grouping.tags.iter().filter_map(|name| tag(name)));
        items.extend(
            [rows.time(), tiebreak].into_iter().chain(values.into_iter().map(|it| it.value)),
        );
        let condition = Some(sql::all(tests));
        let select = Select { items, from: Some(rows.source), condition, ..Select::default() };
        Ok(Stream::new(select, 1 + wanted.grouping.tags.len(), wanted.keys.len()))
    }
}

fn unordered() -> SqlError {
    SqlError::unsupported(
        "this use of a subquery's selector, whose points are not in the order of time; group both \
         queries by the same tags",
    )
}

/// What `time(…)` in the query's own `GROUP BY` says.
fn own_buckets(syntax: &PointSelect) -> Result<Option<Buckets>> {
    let mut buckets = None;
    for dimension in &syntax.dimensions {
        let Expr::Call(call) = dimension else { continue };
        let duration = |argument: &Expr| match argument.as_influx() {
            Some(InfluxTerm::Duration(length)) => Some(*length),
            _ => None,
        };
        let durations = call.arguments.iter().map(duration).collect::<Option<Vec<_>>>();
        let (length_ns, offset_ns) = match (&*call.name, durations.as_deref()) {
            ("time", Some(&[length])) if length > 0 => (length, 0),
            ("time", Some(&[length, offset])) if length > 0 => (length, offset % length),
            _ => {
                return Err(SqlError::unsupported(
                    "a call in GROUP BY other than time(duration) or time(duration, duration)",
                ));
            }
        };
        if buckets.replace(Buckets { length_ns, offset_ns, zone: syntax.zone.clone() }).is_some() {
            return Err(invalid("multiple time dimensions not allowed"));
        }
    }
    Ok(buckets)
}
