//! `WHERE`: a range of time, and a test of tags and fields.

use crate::sql::types::Value;
use jiff::tz::TimeZone;
use regex_syntax::hir::Look;
use regex_syntax::hir::literal::Extractor;

use super::scope::{TimeRange, Typed, invalid, is_number};
use super::{scalar, sql};
use crate::series::{ColumnKind, Condition as TagCondition};
use crate::sql::bind::compare::symbol;
use crate::sql::emit::tree::Expr as Bound;
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::tree::{Comparison, Expr, InfluxTerm, KeyRole};
use crate::sql::syntax::{TimeReader, is_time, time_bounds};

/// Finds a tag or a field by its name. A tag that a point lacks must be the empty string.
pub(super) type Lookup<'a> = &'a dyn Fn(&str, Option<KeyRole>) -> Typed;

pub(super) struct Condition {
    pub range: TimeRange,
    /// What is left without the comparisons of `time`.
    pub test: Option<Expr>,
    /// What the test demands, if the names that it compares with text are tags.
    implied: TagCondition,
}

impl Condition {
    /// As in InfluxDB, a comparison of `time` limits the whole query, even under an `OR`.
    pub fn of(condition: Option<&Expr>, now_ns: i64, zone: Option<&TimeZone>) -> Result<Condition> {
        let utc = TimeZone::UTC;
        let reader =
            TimeReader { parameters: &[], now_ns, is_influxql: true, zone: zone.unwrap_or(&utc) };
        let mut range = TimeRange::ALL;
        let test = condition.map(|it| without_time(it, &reader, &mut range)).transpose()?.flatten();
        let implied =
            test.as_ref().map(implied).filter(|it| it.leaves().len() <= MAX_SOUGHT_VALUES);
        Ok(Condition { range, test, implied: implied.unwrap_or_else(|| ANY_POINT.clone()) })
    }

    pub fn bind(&self, lookup: Lookup) -> Result<Option<Bound>> {
        self.bind_each(&|comparison, left, right| compare(comparison, left, right, lookup))
    }

    /// The test as an index of series answers it. That knows only how tags compare with text.
    pub fn bind_tags(&self, lookup: Lookup) -> Result<Option<Bound>> {
        let is_text = |side: &Expr| {
            matches!(side, Expr::Literal(Value::Text(_)))
                || matches!(side.as_influx(), Some(InfluxTerm::Pattern(_)))
        };
        self.bind_each(&|comparison, left, right| match (is_text(left) || is_text(right))
            && !reads_field([left, right], lookup)
        {
            true => compare(comparison, left, right, lookup),
            false => Ok(sql::integer(1)),
        })
    }

    /// The values that the test demands of a table's tags, as a condition that holds wherever the test does.
    pub fn on_tags(&self, tags: &[&str]) -> &TagCondition {
        // Such a condition ignores the case of names, and InfluxQL does not.
        let is_misspelt =
            |name: &str| tags.iter().any(|it| *it != name && it.eq_ignore_ascii_case(name));
        if self.implied.tags().into_iter().any(is_misspelt) { &ANY_POINT } else { &self.implied }
    }

    /// Joins what `bind` makes of each comparison.
    pub fn bind_each(&self, bind: BindComparison) -> Result<Option<Bound>> {
        self.test.as_ref().map(|test| logic(test, bind)).transpose()
    }
}

type BindComparison<'a> = &'a dyn Fn(Comparison, &Expr, &Expr) -> Result<Bound>;

/// A test that names more values than this is answered by a scan.
const MAX_SOUGHT_VALUES: usize = 1000;

static ANY_POINT: TagCondition = TagCondition::All(Vec::new());

fn implied(test: &Expr) -> TagCondition {
    let each = |parts: &[Expr]| parts.iter().map(implied).collect();
    let one_of = |key: &Expr, other: &Expr| {
        let InfluxTerm::Key(tag, role) = key.as_influx()? else { return None };
        let values = match (other, other.as_influx()) {
            (Expr::Literal(Value::Text(text)), _) => vec![text.to_string()],
            (_, Some(InfluxTerm::Pattern(pattern))) => only_matches(pattern.as_str())?,
            _ => return None,
        };
        let equals = |value| TagCondition::Equals { tag: tag.clone(), value };
        (*role != Some(KeyRole::Field) && !values.is_empty())
            .then(|| TagCondition::Any(values.into_iter().map(equals).collect()))
    };
    match test {
        Expr::And(parts) => TagCondition::All(each(parts)),
        Expr::Or(parts) => TagCondition::Any(each(parts)),
        Expr::Compare(Comparison::Equal, left, right) => {
            one_of(left, right).or_else(|| one_of(right, left)).unwrap_or_else(|| ANY_POINT.clone())
        }
        _ => ANY_POINT.clone(),
    }
}

/// The texts that a regular expression can match, if they are few. Grafana writes a choice of hosts as
/// `/^(a|b)$/`.
fn only_matches(pattern: &str) -> Option<Vec<String>> {
    let tree = regex_syntax::parse(pattern).ok()?;
    let is_anchored = tree.properties().look_set_prefix().contains(Look::Start)
        && tree.properties().look_set_suffix().contains(Look::End);
    let texts = Extractor::new().extract(&tree);
    let texts = texts.literals().filter(|_| is_anchored && texts.is_exact())?;
    texts.iter().map(|it| String::from_utf8(it.as_bytes().into()).ok()).collect()
}

fn without_time(test: &Expr, reader: &TimeReader, range: &mut TimeRange) -> Result<Option<Expr>> {
    let (comparison, time) = match test {
        Expr::And(parts) | Expr::Or(parts) => {
            let parts = parts.iter().filter_map(|it| without_time(it, reader, range).transpose());
            let parts: Vec<_> = parts.collect::<Result<_>>()?;
            let join = if matches!(test, Expr::And(_)) { Expr::And } else { Expr::Or };
            return Ok((!parts.is_empty()).then(|| join(parts)));
        }
        Expr::Compare(comparison, left, right) if is_time(left) => (*comparison, right),
        Expr::Compare(comparison, left, right) if is_time(right) => (mirrored(*comparison), left),
        _ => return Ok(Some(test.clone())),
    };
    let bounds = time_bounds(comparison, reader.time(time)?);
    let (from, to) = bounds.ok_or_else(|| invalid("invalid time comparison operator: !="))?;
    *range = range.within(TimeRange { from, to });
    Ok(None)
}

fn mirrored(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Less => Comparison::Greater,
        Comparison::LessOrEqual => Comparison::GreaterOrEqual,
        Comparison::Greater => Comparison::Less,
        Comparison::GreaterOrEqual => Comparison::LessOrEqual,
        symmetric => symmetric,
    }
}

/// InfluxQL has no `NOT`, so a comparison that is NULL acts as one that is false.
fn logic(test: &Expr, bind: BindComparison) -> Result<Bound> {
    let each = |parts: &[Expr]| parts.iter().map(|it| logic(it, bind)).collect::<Result<Vec<_>>>();
    match test {
        Expr::And(parts) => each(parts).map(sql::all),
        Expr::Or(parts) => each(parts).map(sql::any),
        Expr::Truth(truth) => Ok(sql::integer((*truth).into())),
        Expr::Compare(comparison, left, right) => bind(*comparison, left, right),
        _ => Err(invalid("invalid condition expression: expected a comparison")),
    }
}

pub(super) fn reads_field(sides: [&Expr; 2], lookup: Lookup) -> bool {
    let mut found = false;
    for side in sides {
        scalar::operands(side, &mut |operand| {
            if let Some(InfluxTerm::Key(name, role)) = operand.as_influx() {
                found |= lookup(name, *role).kind != Some(ColumnKind::Tag);
            }
        });
    }
    found
}

pub(super) fn compare(
    comparison: Comparison,
    left: &Expr,
    right: &Expr,
    lookup: Lookup,
) -> Result<Bound> {
    let side = |side: &Expr| {
        scalar::bind(side, &|operand| match operand.as_influx() {
            Some(InfluxTerm::Key(name, _)) if is_internal(name) => {
                Err(SqlError::unsupported(format!("{name} in a condition")))
            }
            Some(InfluxTerm::Key(name, role)) if !is_time(operand) => {
                let found = lookup(name, *role);
                // A name that no point has passes for a tag, which must not make arithmetic on it an error.
                let is_absent = operand != side && found.value.as_constant().is_some();
                Ok(if is_absent { Typed::unknown() } else { found })
            }
            _ => Err(SqlError::unsupported(
                "anything but tags, fields, constants and arithmetic in a comparison",
            )),
        })
    };
    let is_text = |it: &Typed| matches!(it.kind, Some(ColumnKind::Tag | ColumnKind::String));
    let has_two_names = left.as_influx().is_some() && right.as_influx().is_some();
    let left = side(left)?;
    if let Some(InfluxTerm::Pattern(pattern)) = right.as_influx() {
        if !is_text(&left) {
            return Ok(sql::integer(0));
        }
        let matches = sql::builtin("#influx_matches", [left.value, sql::text(pattern.as_str())]);
        return Ok(sql::infix(matches, symbol(comparison), sql::integer(1)));
    }
    let right = side(right)?;
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    let both = [&left, &right];
    if has_two_names && both.iter().any(|it| it.kind == Some(ColumnKind::Tag)) {
        return Err(SqlError::unsupported(
            "a comparison of a tag with another name; a string takes single quotes",
        ));
    } else if both.iter().all(|it| is_text(it)) && !is_equality {
        return Err(SqlError::unsupported("<, <=, > and >= on tags and strings"));
    }
    let is_comparable = both.iter().all(|it| is_number(it.kind))
        || both.iter().all(|it| is_text(it))
        || is_equality && both.iter().all(|it| it.kind == Some(ColumnKind::Boolean));
    Ok(match is_comparable {
        true => sql::infix(left.value, symbol(comparison), right.value),
        false => sql::integer(0),
    })
}

/// Whether InfluxDB gives the name a meaning of its own.
fn is_internal(name: &str) -> bool {
    ["_name", "_tagKey", "_tagValue", "_fieldKey", "_seriesKey"].contains(&name)
}
