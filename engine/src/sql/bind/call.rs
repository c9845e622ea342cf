//! Calls of functions. Most are declared in `builtins`. Those here choose among their arguments, or read
//! the session, and SQLite's own are left to SQLite.

use std::rc::Rc;

use super::Binder;
use super::compare::compare;
use super::convert::{self, Kind, collated, unify};
use super::plan::{Input, SessionFunction};
use super::scope::dynamic;
use crate::sql::builtins::{Body, Function, PREFIX};
use crate::sql::emit::tree::{
    Aggregation, Callee, Expr, Operation, Ordering, Select, Subquery, Window,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::tree::{self as syntax, Comparison, Frame};
use crate::sql::types::time::TimeZone;
use crate::sql::types::{Coercibility, Collation, DataType, Environment, Type, Value};

/// SQLite's functions of these names take more arguments than MySQL's, and such a call is SQLite's.
const LONGER_IN_SQLITE: &[&str] =
    &["date", "time", "json_type", "json_valid", "json_pretty", "unhex"];
const SQLITE_AGGREGATES: &[&str] = &[
    "total",
    "string_agg",
    "json_group_array",
    "json_group_object",
    "jsonb_group_array",
    "jsonb_group_object",
    "median",
    "percentile",
    "percentile_cont",
    "percentile_disc",
];
const WINDOW_FUNCTIONS: &[&str] = &[
    "row_number",
    "rank",
    "dense_rank",
    "ntile",
    "percent_rank",
    "cume_dist",
    "lag",
    "lead",
    "first_value",
    "last_value",
    "nth_value",
];

fn session_function(name: &str, is_stored: bool) -> Option<SessionFunction> {
    Some(match name {
        // In a trigger, SQLite's own tell what the statement has done so far.
        "changes" if !is_stored => SessionFunction::Changes,
        "total_changes" if !is_stored => SessionFunction::TotalChanges,
        "last_insert_rowid" if !is_stored => SessionFunction::LastInsertRowid,
        "connection_id" => SessionFunction::ConnectionId,
        "current_user" => SessionFunction::CurrentUser,
        "database" | "schema" => SessionFunction::Database,
        "found_rows" => SessionFunction::FoundRows,
        "last_insert_id" => SessionFunction::LastInsertId,
        "row_count" => SessionFunction::RowCount,
        "user" | "session_user" | "system_user" => SessionFunction::User,
        "version" => SessionFunction::Version,
        _ => return None,
    })
}

fn has_column(expr: &Expr) -> bool {
    expr.as_column().is_some() || expr.operands().iter().any(has_column)
}

fn wrong_count(name: &str) -> SqlError {
    Code::NativeArgumentCount
        .error(format!("Incorrect parameter count in the call to native function '{name}'"))
}

impl Binder<'_> {
    pub(super) fn call(&mut self, call: &syntax::Call) -> Result<Expr> {
        let name = &*call.name;
        let declared = Function::named(name).filter(|_| !name.starts_with('#'));
        let is_aggregate = match name {
            "min" | "max" => call.arguments.len() == 1,
            "count" | "grouping" => true,
            _ => declared.map_or(SQLITE_AGGREGATES.contains(&name), |it| {
                matches!(it.body, Body::Aggregate(_))
            }),
        };
        if is_aggregate || WINDOW_FUNCTIONS.contains(&name) {
            return self.aggregate(call, declared);
        }
        if call.distinct || call.window.is_some() || call.filter.is_some() || !call.order.is_empty()
        {
            return Err(Code::Syntax
                .error(format!("{name}() is neither an aggregate nor a window function")));
        }
        if let (Some(function), []) =
            (session_function(name, self.is_stored()), &call.arguments[..])
        {
            return self.slot(Input::Function(function));
        }
        let arguments = self.arguments(call, declared)?;
        match declared {
            Some(function) if function.arguments.contains(&arguments.len()) => {
                self.builtin(name, arguments)
            }
            Some(_) if !LONGER_IN_SQLITE.contains(&name) => Err(wrong_count(name)),
            _ => self.undeclared(name, arguments),
        }
    }

    fn arguments(&mut self, call: &syntax::Call, declared: Option<&Function>) -> Result<Vec<Expr>> {
        let read = |(position, value): (usize, Expr)| {
            let is_number = matches!(value.operation(), Operation::Bits(_))
                && declared.is_some_and(|it| it.takes_number(position));
            if is_number { convert::number_if_bits(value) } else { value }
        };
        Ok(self.values(&call.arguments)?.into_iter().enumerate().map(read).collect())
    }

    fn undeclared(&mut self, name: &str, mut arguments: Vec<Expr>) -> Result<Expr> {
        let system_text = |text: &str| {
            let of = Type {
                collation: Collation::SYSTEM,
                coercibility: Coercibility::SystemConstant,
                ..Type::of(DataType::Varchar(64))
            };
            Expr::constant(text.to_owned().into(), of)
        };
        let shown_collation = |it: &Expr| {
            if Kind::of(it) >= Kind::Json { it.of.collation } else { Collation::BINARY }
        };
        Ok(match (name, &arguments[..]) {
            ("if" | "iif", [_, _, _]) => {
                let (branches, _) = unify(arguments.split_off(1), name)?;
                convert::choose(
                    convert::condition(arguments.remove(0)),
                    branches[0].clone(),
                    branches[1].clone(),
                )
            }
            ("ifnull", [_, _]) | ("coalesce", [_, ..]) => {
                let nullable = arguments.iter().all(|it| it.of.nullable);
                let (mut all, of) = unify(arguments, name)?;
                let of = Type { nullable, ..of };
                if all.len() == 1 { all.remove(0) } else { Expr::sqlite_call("coalesce", all, of) }
            }
            ("nullif", [value, other]) => {
                let is_equal = compare(Comparison::Equal, value.clone(), other.clone())?;
                convert::choose(is_equal, convert::null(&value.of), value.clone())
            }
            ("isnull", [value]) => convert::is_null(value.clone()),
            ("greatest" | "max", [_, _, ..]) => extreme("max", arguments)?,
            ("least" | "min", [_, _, ..]) => extreme("min", arguments)?,
            // The call keeps the check of `GROUP BY` from looking inside.
            ("any_value", [value]) => {
                Expr::sqlite_call("likely", vec![value.clone()], value.of.clone())
            }
            ("collation", [value]) => system_text(shown_collation(value).name()),
            ("charset", [value]) => system_text(shown_collation(value).charset_name()),
            ("coercibility", [value]) => convert::integer(value.of.coercibility as i64),
            ("sleep", [seconds]) => Expr::sqlite_call(
                name,
                vec![convert::double(seconds.clone())],
                Type::of(DataType::BIGINT),
            ),
            ("last_insert_id", [id]) => {
                let unsigned = Type::of(DataType::UNSIGNED);
                Expr::sqlite_call(name, vec![convert::coerce(id.clone(), &unsigned)], unsigned)
            }
            (
                "if" | "ifnull" | "coalesce" | "nullif" | "isnull" | "greatest" | "least"
                | "any_value" | "collation" | "charset" | "coercibility" | "sleep"
                | "last_insert_id",
                _,
            ) => return Err(wrong_count(name)),
            (
                "get_lock" | "release_lock" | "release_all_locks" | "is_free_lock" | "is_used_lock",
                _,
            ) => {
                return Err(SqlError::unsupported(format!(
                    "{name}() inside an expression or with FROM"
                )));
            }
            _ if name.starts_with(PREFIX)
                || ["understudy_stamp", "load_extension"].contains(&name) =>
            {
                return Err(SqlError::unsupported(format!("{name}()")));
            }
            _ => {
                let arguments = arguments.into_iter().map(convert::plain).collect();
                Expr::sqlite_call(name.trim_start_matches("sqlite."), arguments, dynamic())
            }
        })
    }

    fn aggregate(
        &mut self,
        call: &syntax::Call,
        declared: Option<&'static Function>,
    ) -> Result<Expr> {
        let name = &*call.name;
        let is_window = call.window.is_some();
        let misplaced = || match is_window {
            true => Code::MisplacedWindow
                .error(format!("You cannot use the window function '{name}' in this context.'")),
            false => Code::MisplacedAggregate.error("Invalid use of group function"),
        };
        if std::mem::replace(&mut self.scopes.current().is_in_aggregate, !is_window) {
            return Err(misplaced());
        }
        let arguments = self.arguments(call, declared)?;
        let mut aggregation = Aggregation {
            distinct: call.distinct,
            order: self.sort_keys(&call.order, &arguments)?,
            filter: call.filter.as_ref().map(|it| self.condition(it)).transpose()?,
            window: call.window.as_ref().map(|it| self.window(it)).transpose()?,
        };
        self.scopes.current().is_in_aggregate = false;
        // An aggregate of only an outer query's columns belongs to that query, if it can have one there.
        let parts = Vec::from_iter(arguments.iter().chain(aggregation.parts()));
        let is_foreign = !is_window
            && name != "grouping"
            && parts.iter().any(|it| has_column(it))
            && !self.scopes.current().may_be_used_by(&parts);
        let outer = self.scopes.owner(&parts).filter(|it| is_foreign && it.allows_aggregate(false));
        let is_outer = outer.is_some();
        let scope = match outer {
            Some(outer) => outer,
            None => self.scopes.current(),
        };
        if is_foreign && !is_outer {
            // SQLite would give it to the outer query anyway, unless it uses a column of this one.
            let own = scope.columns.first().map(|it| vec![it.value.clone(); 2]);
            let always = own.map(|both| convert::predicate(Operation::Infix(" IS "), both));
            aggregation.filter = convert::all(aggregation.filter.into_iter().chain(always));
        }
        if !scope.allows_aggregate(is_window) {
            return Err(misplaced());
        }
        scope.has_aggregate |= !is_window;
        scope.has_window |= is_window;
        let result = match declared {
            Some(function) => self.declared_aggregate(function, call, arguments, aggregation),
            None if name == "grouping" => self.grouping(&arguments),
            None => sqlite_aggregate(name, arguments, aggregation),
        }?;
        Ok(if is_outer { selected(result) } else { result })
    }

    fn declared_aggregate(
        &self,
        function: &'static Function,
        call: &syntax::Call,
        mut arguments: Vec<Expr>,
        aggregation: Aggregation,
    ) -> Result<Expr> {
        if call.name == "group_concat" && !arguments.is_empty() {
            if let ([_, last], None) = (&arguments[..], &call.separator)
                && last.is_value()
                && Kind::of(last) == Kind::Text
            {
                return Err(SqlError::unsupported(
                    "GROUP_CONCAT(x, 'text'), since SQLite reads the text as a separator; write \
                     GROUP_CONCAT(x SEPARATOR 'text') or GROUP_CONCAT(CONCAT(x, 'text'))",
                ));
            }
            let value = if arguments.len() == 1 {
                arguments.remove(0)
            } else {
                self.builtin("concat", arguments)?
            };
            arguments = vec![value, convert::text(call.separator.as_deref().unwrap_or(","))];
        }
        if !function.arguments.contains(&arguments.len()) {
            return Err(wrong_count(&call.name));
        }
        if aggregation.distinct && aggregation.window.is_some() {
            return Err(SqlError::unsupported("DISTINCT in a window function"));
        }
        let mut aggregation = aggregation;
        // MySQL finds the distinct values by sorting them, and applications have come to expect that order.
        if aggregation.distinct && aggregation.order.is_empty() && call.name == "group_concat" {
            let key = convert::sort_key(arguments[0].clone());
            aggregation.order.push(Ordering { key, descending: false, nulls_first: None });
        }
        let session = (self.context.connection, self.context.mode);
        let result = convert::builtin(function, arguments, Some(aggregation), session)?;
        let Body::Aggregate(start) = function.body else { return Ok(result) };
        let of = result.of.clone();
        Ok(
            match of.data_type.encode(start().result(&of, &Environment::default())?, &TimeZone::UTC)
            {
                Value::Null => result,
                of_no_rows => Expr::sqlite_call(
                    "ifnull",
                    vec![result, Expr::constant(of_no_rows, of.clone())],
                    of,
                ),
            },
        )
    }

    fn grouping(&mut self, arguments: &[Expr]) -> Result<Expr> {
        let scope = self.scopes.current();
        let is_group = |it| scope.groups.is_empty() || scope.groups.contains(it);
        let is_sound = arguments.len() < 64 && arguments.iter().all(is_group);
        let rolled_up = scope.rolled_up.as_ref().filter(|_| is_sound);
        let rolled_up = rolled_up
            .ok_or_else(|| Code::MisplacedAggregate.error("Invalid use of group function"))?;
        Ok(convert::integer(
            arguments.iter().fold(0, |bits, it| bits << 1 | i64::from(rolled_up.contains(it))),
        ))
    }

    /// The order inside an aggregate or a window, where a number is the position of one of `arguments`.
    fn sort_keys(
        &mut self,
        order: &[syntax::Ordering],
        arguments: &[Expr],
    ) -> Result<Vec<Ordering>> {
        let mut keys = Vec::new();
        for syntax::Ordering { key, descending, nulls_first } in order {
            let key = self.value(key)?;
            let key = match key.as_constant() {
                Some(Value::Integer(position @ 1..)) => {
                    arguments.get(*position as usize - 1).cloned()
                }
                _ => None,
            }
            .unwrap_or(key);
            keys.push(Ordering {
                key: convert::sort_key(key),
                descending: *descending,
                nulls_first: *nulls_first,
            });
        }
        Ok(keys)
    }

    fn window(&mut self, window: &syntax::Window) -> Result<Window> {
        let window = self.with_base(window)?;
        let partition =
            self.values(&window.partition)?.into_iter().map(convert::group_key).collect();
        let mut order = self.sort_keys(&window.order, &[])?;
        let Some(Frame { unit, bounds: [start, end], exclusion }) = &window.frame else {
            return Ok(Window { partition, order, frame: None });
        };
        if *unit == "RANGE" && (start.0.is_some() || end.0.is_some()) {
            for Ordering { key, .. } in &mut order {
                if Kind::of(key).is_temporal() {
                    return Err(SqlError::unsupported("a RANGE frame with an offset over times"));
                }
                *key = convert::plain(key.clone());
            }
        }
        let mut bound = |(offset, words): &(Option<syntax::Expr>, &'static str)| -> Result<_> {
            Ok((offset.as_ref().map(|it| self.value(it)).transpose()?, *words))
        };
        let frame = Frame { unit, bounds: [bound(start)?, bound(end)?], exclusion };
        Ok(Window { partition, order, frame: Some(frame) })
    }

    /// The window, completed by the named windows that it builds on.
    fn with_base(&mut self, window: &syntax::Window) -> Result<syntax::Window> {
        let mut whole = window.clone();
        let mut named = self.scopes.current().windows.clone();
        while let Some(name) = whole.base.take() {
            let index = named.iter().position(|(known, _)| known.eq_ignore_ascii_case(&name));
            let undefined =
                || Code::UnknownWindow.error(format!("Window name '{name}' is not defined."));
            let (_, base) = named.swap_remove(index.ok_or_else(undefined)?);
            whole.base = base.base;
            whole.partition.extend(base.partition);
            whole.order.extend(base.order);
            whole.frame = whole.frame.or(base.frame);
        }
        Ok(whole)
    }
}

/// `GREATEST` or `LEAST`. A time among the arguments makes them all compare as times.
fn extreme(sqlite_name: &str, arguments: Vec<Expr>) -> Result<Expr> {
    let arguments = Vec::from_iter(arguments.into_iter().map(|it| convert::unjson(it, false)));
    let of = convert::common_type(&arguments, sqlite_name)?;
    let times = Vec::from_iter(arguments.iter().filter(|it| Kind::of(it).is_temporal()).cloned());
    let compared =
        if times.is_empty() { of.clone() } else { convert::common_type(&times, sqlite_name)? };
    // Of several equal strings, MySQL takes the first as the least and the last as the greatest. SQLite does
    // the opposite.
    let all = arguments.into_iter().rev().map(|it| match (Kind::of(&it), &compared.data_type) {
        (Kind::Date, _) | (_, DataType::Date) => {
            collated(convert::conversion("#cast", vec![it], compared.clone()))
        }
        _ => collated(convert::coerce(it, &compared)),
    });
    let found = Expr::sqlite_call(
        sqlite_name,
        all.collect(),
        Type { nullable: of.nullable, ..compared.clone() },
    );
    Ok(convert::coerce(found, &of))
}

fn sqlite_aggregate(
    name: &str,
    mut arguments: Vec<Expr>,
    mut aggregation: Aggregation,
) -> Result<Expr> {
    let whole = |data_type| Type { nullable: false, ..Type::of(data_type) };
    if WINDOW_FUNCTIONS.contains(&name) && aggregation.window.is_none() {
        return Err(Code::Syntax.error(format!("{name}() needs OVER")));
    }
    let of = match (name, &arguments[..]) {
        ("count", [_, _, ..]) if aggregation.distinct => {
            arguments =
                vec![convert::implicit("#row_key", arguments, Type::of(DataType::Blob("long")))];
            whole(DataType::BIGINT)
        }
        ("count", _) => {
            if aggregation.distinct {
                arguments = arguments.into_iter().map(convert::group_key).collect();
            }
            whole(DataType::BIGINT)
        }
        ("min" | "max", [value]) => {
            let of = Type { nullable: true, ..value.of.clone() };
            arguments = vec![collated(value.clone())];
            aggregation.distinct = false;
            of
        }
        ("row_number" | "rank" | "dense_rank" | "ntile", _) => whole(DataType::UNSIGNED),
        ("percent_rank" | "cume_dist", _) => whole(DataType::Double),
        ("lag" | "lead", [value, offset, default]) => {
            let (both, of) = unify(vec![value.clone(), default.clone()], name)?;
            arguments = vec![both[0].clone(), offset.clone(), both[1].clone()];
            of
        }
        (_, [value, ..]) if WINDOW_FUNCTIONS.contains(&name) => {
            Type { nullable: true, ..value.of.clone() }
        }
        _ => {
            arguments = arguments.into_iter().map(convert::plain).collect();
            dynamic()
        }
    };
    Ok(Expr::new(
        Operation::Call(Callee::Sqlite(name.to_owned()), Some(Box::new(aggregation))),
        arguments,
        of,
    ))
}

/// A call of one of SQLite's aggregates, in a query that the binder makes itself.
pub(super) fn summary(name: &str, arguments: Vec<Expr>) -> Expr {
    sqlite_aggregate(name, arguments, Aggregation::default()).expect("it is no window function")
}

/// `(SELECT value)`. In that form, SQLite takes an aggregate of an outer query in any clause.
fn selected(value: Expr) -> Expr {
    let (measure, of) = (value.measure(), value.of.clone());
    let query = Rc::new(Select { items: vec![value], ..Select::default() }.into());
    Expr::new(Operation::Subquery(Subquery { query, measure }), Vec::new(), of)
}
