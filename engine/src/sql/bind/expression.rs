//! Constants, columns and operators.

use super::Binder;
use super::compare::{self, compare};
use super::convert::{self, Kind, condition, predicate};
use super::fulltext::Search;
use super::plan::Input;
use super::scope::{EXCLUDED, Field, Relation, dynamic, unknown_column};
use super::stored::{default_value, no_default};
use crate::series::point_index;
use crate::sql::emit::tree::{Callee, Expr, Operation};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::TableName;
use crate::sql::syntax::tree::{self as syntax, CastType, Comparison, Operator, UnaryOperator};
use crate::sql::types::{Coercibility, Collation, DataType, Environment, Type, Value};

/// Keeps the recursion here far from the end of a task's stack.
const MAX_DEPTH: usize = 150;
/// SQLite's own limit, and a little for the conversions.
const MAX_HEIGHT: u32 = 1100;
const MAX_NODES: u32 = 16 << 20;

impl Binder<'_> {
    /// A single value.
    pub(super) fn value(&mut self, syntax: &syntax::Expr) -> Result<Expr> {
        match self.value_or_row(syntax)? {
            row if *row.operation() == Operation::Row => Err(convert::wrong_width(1)),
            value => Ok(value),
        }
    }

    pub(super) fn values(&mut self, all: &[syntax::Expr]) -> Result<Vec<Expr>> {
        all.iter().map(|it| self.value(it)).collect()
    }

    pub(super) fn condition(&mut self, syntax: &syntax::Expr) -> Result<Expr> {
        match syntax {
            syntax::Expr::Match(search) => Search::new(self, search)?.matches(),
            _ => self.value(syntax).and_then(compare::truth),
        }
    }

    pub(super) fn value_or_row(&mut self, syntax: &syntax::Expr) -> Result<Expr> {
        if self.depth == MAX_DEPTH {
            return Err(Code::TooDeep.error("the statement nests too deeply"));
        }
        self.depth += 1;
        let bound = self.chain(syntax);
        self.depth -= 1;
        bound
    }

    /// Binds `a + b + c + …` in a loop, since its tree is as deep as it is long.
    fn chain(&mut self, mut syntax: &syntax::Expr) -> Result<Expr> {
        let mut operations = Vec::new();
        while let syntax::Expr::Binary(operator, left, right) = syntax {
            operations.push((*operator, right));
            syntax = left;
        }
        let mut bound = self.expression(syntax).and_then(|it| self.finish(it))?;
        for (operator, right) in operations.into_iter().rev() {
            if *bound.operation() == Operation::Row {
                return Err(convert::wrong_width(1));
            }
            let right = self.value(right)?;
            bound = self.binary(operator, bound, right).and_then(|it| self.finish(it))?;
        }
        Ok(bound)
    }

    fn finish(&mut self, expr: Expr) -> Result<Expr> {
        let measure = expr.measure();
        if measure.height > MAX_HEIGHT || measure.nodes > MAX_NODES {
            return Err(Code::TooDeep.error("an expression is too complex; split it"));
        }
        self.extremes.height = self.extremes.height.max(measure.height);
        self.extremes.purity = self.extremes.purity.max(measure.purity);
        let scope = self.scopes.current();
        let is_rolled_up = scope.rolled_up.as_ref().is_some_and(|all| all.contains(&expr));
        Ok(if is_rolled_up && !scope.is_in_aggregate { convert::null(&expr.of) } else { expr })
    }

    fn expression(&mut self, syntax: &syntax::Expr) -> Result<Expr> {
        use syntax::Expr::*;
        match syntax {
            Literal(value) => Ok(self.literal(value.clone())),
            Column(name) => self.column(name),
            Parameter(index) => self.slot(Input::Parameter(*index)),
            Variable(variable) => self.variable(variable),
            And(all) => self.logical(" AND ", all),
            Or(all) => self.logical(" OR ", all),
            Not(operand) => self.condition(operand).map(convert::not),
            Compare(comparison, left, right) => self.comparison(*comparison, left, right),
            Call(call) => self.call(call),
            Case(case) => self.case(case),
            Subquery(query) => self.scalar_subquery(query),
            Exists(query) => self.exists(query),
            Quantified { comparison, all, operand, query } => {
                self.quantified(*comparison, *all, operand, query)
            }
            // Kept apart, so that the common forms above nest with small stack frames.
            other => self.rarer_expression(other),
        }
    }

    fn rarer_expression(&mut self, syntax: &syntax::Expr) -> Result<Expr> {
        use syntax::Expr::*;
        Ok(match syntax {
            Truth(truth) => Expr::constant(
                (*truth).into(),
                Type { nullable: false, ..Type::of(DataType::Truth) },
            ),
            Bits(bytes) => {
                let of =
                    Type { nullable: false, ..Type::of(DataType::Varbinary(bytes.len() as u32)) };
                Expr::new(Operation::Bits(Value::Blob(bytes.clone().into())), Vec::new(), of)
            }
            Introduced(collation, value) => {
                let literal = convert::literal((**value).clone());
                let of = literal.of.clone().sent_in(*collation);
                literal.with_type(of)
            }
            Default(Some(name)) => self.default_of(name)?,
            Inserted(name) => self.inserted(name)?,
            Unary(operator, operand) => {
                let name = if *operator == UnaryOperator::Minus { "neg" } else { "~" };
                let operand = convert::number_if_bits(self.value(operand)?);
                self.builtin(name, vec![operand])?
            }
            Is(operand, None) => convert::is_null(self.value(operand)?),
            Is(operand, Some(truth)) => {
                // `IS TRUE` would mean a column, if the table had one of that name.
                let test = self.condition(operand).map(convert::not)?;
                predicate(Operation::Postfix(if *truth { " IS 0" } else { " IS 1" }), vec![test])
            }
            Between(parts) => {
                let operand = self.value(&parts[0])?;
                let [lower, upper] = [&parts[1], &parts[2]].map(|it| self.beside(&operand, it));
                let (lower, upper) = (lower?, upper?);
                let operand =
                    compare::under_shared_collation(operand, [&lower, &upper], "between")?;
                compare::between(&operand, &lower, &upper)?
            }
            InList(operand, list) => {
                let operand = self.value_or_row(operand)?;
                let list: Result<Vec<_>> =
                    list.iter().map(|it| self.beside(&operand, it)).collect();
                let list = list?;
                compare::in_list(&compare::under_shared_collation(operand, &list, " IN ")?, &list)?
            }
            Like { operand, pattern, escape } => self.like(operand, pattern, escape.as_deref())?,
            Collate(operand, collation) => collate(self.value(operand)?, *collation)?,
            Cast(operand, to) => {
                let operand = self.value(operand)?;
                self.cast(operand, to)?
            }
            Row(parts) => compare::row(self.values(parts)?),
            Raise(action, message) => {
                let message = self.values(message.as_deref().map_or(&[], std::slice::from_ref))?;
                Expr::new(Operation::Raise(action), message, dynamic())
            }
            Sqlite(text) if self.catalog.is_none() => {
                Expr::new(Operation::Sqlite(text.clone()), Vec::new(), dynamic())
            }
            Sqlite(_) => {
                return Err(SqlError::unsupported("SQLITE('…') outside a table's definition"));
            }
            Match(search) => Search::new(self, search)?.relevance()?,
            Assign(name, value) => self.assignment(name, value)?,
            _ => return Err(Code::Syntax.error("DEFAULT stands only as a whole value of a column")),
        })
    }

    fn column(&mut self, name: &syntax::ColumnName) -> Result<Expr> {
        let Field { value, origin, .. } = self.scopes.field(name)?;
        // `oid` is a common name. A view or a trigger that has lost such a column must not get the rowid.
        let is_rowid = origin.is_none()
            && value.as_column().is_some_and(|it| it.name == "oid" && it.collation.is_none());
        if is_rowid && self.is_stored() {
            return Err(unknown_column(name, self.scopes.current().clause));
        }
        Ok(value)
    }

    /// `DEFAULT(column)`.
    fn default_of(&mut self, name: &syntax::ColumnName) -> Result<Expr> {
        let field = self.scopes.field(name)?;
        let has_field =
            |relation: &&Relation| relation.fields.iter().any(|it| it.is_same_column(&field));
        let table =
            self.scopes.relations().find(has_field).and_then(|relation| relation.table.clone());
        let column = table.as_ref().and_then(|it| it.1.column(&name.name));
        let column = column
            .ok_or_else(|| SqlError::unsupported("DEFAULT() of anything but a table's column"))?;
        default_value(column).ok_or_else(|| no_default(column))
    }

    /// `VALUES(column)`, which is NULL outside an upsert.
    fn inserted(&mut self, name: &str) -> Result<Expr> {
        let column =
            self.scopes.field(&syntax::ColumnName { table: None, name: name.to_owned() })?;
        let excluded = self.scopes.relations().find(|relation| &*relation.alias == EXCLUDED);
        let stored_name = column.origin.as_ref().map_or(name, |it| &it.origin);
        let field = excluded.and_then(|relation| relation.field(stored_name));
        Ok(field.map_or_else(|| convert::null(&column.value.of), |field| field.value))
    }

    fn literal(&self, value: Value<'static>) -> Expr {
        let literal = convert::literal(value);
        let of = literal.of.clone().sent_in(self.context.connection);
        literal.with_type(of)
    }

    pub(super) fn builtin(&self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        convert::builtin(
            convert::function(name),
            arguments,
            None,
            (self.context.connection, self.context.mode),
        )
    }

    fn logical(&mut self, operator: &'static str, all: &[syntax::Expr]) -> Result<Expr> {
        let all: Result<_> = all.iter().map(|it| self.condition(it)).collect();
        Ok(predicate(Operation::Infix(operator), all?))
    }

    fn comparison(
        &mut self,
        comparison: Comparison,
        left: &syntax::Expr,
        right: &syntax::Expr,
    ) -> Result<Expr> {
        let left = self.value_or_row(left)?;
        if let (Operation::Row, syntax::Expr::Subquery(query)) = (left.operation(), right) {
            return self.row_beside_subquery(comparison, &left, query);
        }
        let right = self.beside(&left, right)?;
        let left =
            if left.as_column().is_none() { self.as_point_time_beside(&right, left) } else { left };
        compare(comparison, left, right)
    }

    /// An expression that is compared with `other`.
    fn beside(&mut self, other: &Expr, syntax: &syntax::Expr) -> Result<Expr> {
        let operand = self.value_or_row(syntax)?;
        Ok(self.as_point_time_beside(other, operand))
    }

    /// `/query` shows a point's time as a date, so a date that is compared with it is read as a time. So it is
    /// for any client in a measurement, where a query must show the points that its condition would delete.
    fn as_point_time_beside(&self, other: &Expr, operand: Expr) -> Expr {
        let is_date = Kind::of(&operand) == Kind::Text || Kind::of(&operand).is_temporal();
        let applies = !self.is_stored()
            && is_point_time(other)
            && operand.as_column().is_none()
            && (self.context.speaks_influx || is_date && self.is_of_measurement(other));
        if applies { point_time(operand) } else { operand }
    }

    fn is_of_measurement(&self, column: &Expr) -> bool {
        let index = || {
            let alias = &column.as_column()?.relation;
            let relation = self.scopes.relations().find(|it| it.alias == *alias)?;
            let (database, table) = relation.table.as_deref()?;
            let name = TableName { database: database.clone(), name: point_index(&table.name) };
            self.catalog?.object(&name, false).ok()?
        };
        index().is_some()
    }

    fn binary(&mut self, operator: Operator, left: Expr, right: Expr) -> Result<Expr> {
        let name = match operator {
            Operator::Add => "+",
            Operator::Subtract => "-",
            Operator::Multiply => "*",
            Operator::Divide => "/",
            Operator::IntegerDivide => "div",
            Operator::Modulo => "mod",
            Operator::BitAnd => "&",
            Operator::BitOr => "|",
            Operator::BitXor => "^",
            Operator::ShiftLeft => "<<",
            Operator::ShiftRight => ">>",
            Operator::Xor => {
                let [left, right] =
                    [left, right].map(|side| compare::truth(side).map(convert::not));
                return Ok(predicate(Operation::Infix(" <> "), vec![left?, right?]));
            }
            Operator::Pipes if [&left, &right].iter().any(|it| Kind::of(it) > Kind::Double) => {
                return Err(SqlError::unsupported(
                    "|| on text, since MySQL reads it as OR; write CONCAT(a, b) or a OR b, or add \
                     PIPES_AS_CONCAT to sql_mode",
                ));
            }
            Operator::Pipes => return Ok(predicate(Operation::Infix(" OR "), vec![left, right])),
            Operator::Glob | Operator::Match => {
                let operator = if operator == Operator::Glob { " GLOB " } else { " MATCH " };
                return Ok(predicate(
                    Operation::Infix(operator),
                    [left, right].map(convert::plain).into(),
                ));
            }
        };
        let mut operands = [left, right].map(convert::number_if_bits);
        let is_instant = |it: &Expr| Kind::of(it) == Kind::DateTime && it.as_column().is_none();
        match (name, &operands) {
            // On `/query`, as in InfluxQL, a number that is added to a time counts nanoseconds.
            ("+" | "-", [left, right])
                if self.context.speaks_influx && is_instant(left) != is_instant(right) =>
            {
                operands = operands.map(|it| if is_instant(&it) { point_time(it) } else { it });
            }
            // Queries of points round their times down with `time / 60 * 60`.
            ("/", [time, step]) if is_point_time(time) && Kind::of(step) == Kind::Integer => {
                return self.builtin("div", operands.into());
            }
            ("*", [quotient, step]) if is_dynamic_quotient(quotient, step) => {
                return Err(SqlError::unsupported(
                    "x / n * n, which rounds down in SQLite and not in MySQL; write x DIV n * n to \
                     round, or x * 1e0 / n * n",
                ));
            }
            _ => {}
        }
        self.builtin(name, operands.into())
    }

    fn like(
        &mut self,
        operand: &syntax::Expr,
        pattern: &syntax::Expr,
        escape: Option<&syntax::Expr>,
    ) -> Result<Expr> {
        let operand = self.value(operand)?;
        let mut arguments = vec![operand.clone(), self.value(pattern)?];
        arguments.extend(escape.map(|it| self.value(it)).transpose()?);
        if escape.is_none() && self.context.quoting.plain_backslashes {
            arguments.push(self.literal("".into()));
        }
        let matches = self.builtin("like", arguments.clone())?;
        let can_use_index = Kind::of(&operand) == Kind::Text
            && operand.as_column().is_some()
            && Kind::of(&arguments[1]) == Kind::Text
            && arguments[1..].iter().all(Expr::is_value);
        if !can_use_index || self.catalog.is_none() {
            return Ok(matches);
        }
        let (column, pattern) = compare::strings(operand, arguments.remove(1), "like")?;
        if Kind::of(&pattern) == Kind::Bytes {
            return Ok(matches);
        }
        arguments[0] = pattern;
        let mut tests = Vec::new();
        for (symbol, bound) in [(" >= ", "like_lower"), (" < ", "like_upper")] {
            let mut bound = self.builtin(bound, arguments.clone())?;
            match convert::evaluate(&bound, &Environment::default()).transpose()? {
                Some(Value::Text(text)) if !text.is_empty() => bound = convert::text(&text),
                None if symbol == " < " || !column.of.collation.pads() => {}
                _ => continue,
            }
            tests.push(predicate(
                Operation::Infix(symbol),
                vec![convert::collated(column.clone()), bound],
            ));
        }
        tests.push(matches);
        Ok(predicate(Operation::Infix(" AND "), tests))
    }

    fn cast(&self, operand: Expr, to: &CastType) -> Result<Expr> {
        if to.data_type == DataType::Integer {
            // Only SQLite has a cast of this name, and it cuts a fraction off.
            return Ok(Expr::new(
                Operation::Truncate,
                vec![convert::plain(operand)],
                Type::of(DataType::BIGINT),
            ));
        }
        let mut of = Type::of(to.data_type.clone()).sent_in(self.context.connection);
        of.collation = to.collation.unwrap_or(of.collation);
        if of.data_type.is_text() || of.data_type.is_binary() {
            of.coercibility = Coercibility::Column;
        }
        // A cast with no length gives a string as long as its operand.
        let length = Some(operand.of.data_type.display_length()).filter(|it| *it < 16384);
        of.data_type = match (of.data_type, length) {
            (DataType::Text(_), Some(length)) => DataType::Varchar(length),
            (DataType::Blob(_), Some(length)) => DataType::Varbinary(4 * length),
            (other, _) => other,
        };
        let is_number = Kind::of(&convert::null(&of)).is_number();
        let operand = if is_number { convert::number_if_bits(operand) } else { operand };
        let written = operand.as_constant().map(Value::excerpt).unwrap_or_default();
        let cast = convert::conversion("#cast", vec![operand], of);
        if to.is_literal
            && matches!(convert::evaluate(&cast, &Environment::default()), Some(Ok(Value::Null)))
        {
            let name = to.data_type.to_string().to_ascii_uppercase();
            return Err(Code::WrongValue.error(format!("Incorrect {name} value: '{written}'")));
        }
        Ok(cast)
    }

    fn case(&mut self, case: &syntax::Case) -> Result<Expr> {
        let subject = case.subject.as_ref().map(|it| self.value(it)).transpose()?;
        let mut tests = Vec::new();
        let mut results = Vec::new();
        for (test, result) in &case.branches {
            tests.push(match &subject {
                Some(subject) => compare::is_case(subject, &self.value(test)?)?,
                None => condition(self.value(test)?),
            });
            results.push(self.value(result)?);
        }
        results.push(
            self.value(case.otherwise.as_ref().unwrap_or(&syntax::Expr::Literal(Value::Null)))?,
        );
        let (mut results, of) = convert::unify(results, "case")?;
        let otherwise = results.pop();
        // The subject is worked out once, if every test takes it in the same form.
        let first = subject.and(tests.first()).map(|test| test.operands()[0].clone());
        let subject = first.filter(|first| tests.iter().all(|test| test.operands()[0] == *first));
        let has_subject = subject.is_some();
        let tests = tests
            .into_iter()
            .map(|test| if has_subject { test.operands()[1].clone() } else { test });
        let branches = tests.zip(results).flat_map(|(test, result)| [test, result]);
        let operands = subject.into_iter().chain(branches).chain(otherwise).collect();
        Ok(Expr::new(Operation::Case { has_subject }, operands, of))
    }
}

/// Whether it is a column like a measurement's `time`, which no `CREATE TABLE` of a client makes.
fn is_point_time(expr: &Expr) -> bool {
    matches!(expr.of.data_type, DataType::Integer | DataType::Any)
        && expr.as_column().is_some_and(|column| {
            column.name.eq_ignore_ascii_case("time")
                && matches!(column.declared, DataType::Integer | DataType::Any)
        })
}

/// Whether it is `x / step` of a value that may be a point's time, or computed from one.
fn is_dynamic_quotient(expr: &Expr, step: &Expr) -> bool {
    matches!(expr.operation(), Operation::Call(Callee::Builtin(function, _), _) if function.names[0] == "/")
        && matches!(expr.operands(), [x, divisor] if Kind::of(x) == Kind::Dynamic && divisor == step)
        && Kind::of(step) == Kind::Integer
}

fn point_time(time: Expr) -> Expr {
    let time = convert::plain(convert::number_if_bits(time));
    Expr::sqlite_call("understudy_point_time", vec![time], Type::of(DataType::BIGINT))
}

fn collate(operand: Expr, collation: Collation) -> Result<Expr> {
    let own = operand.of.collation;
    let is_sqlites = [Collation::NOCASE, Collation::RTRIM, Collation::BINARY].contains(&collation);
    if Kind::of(&operand).is_string()
        && own.charset_name() != collation.charset_name()
        && !is_sqlites
    {
        let (name, charset) = (collation.name(), own.charset_name());
        let message = format!("COLLATION '{name}' is not valid for CHARACTER SET '{charset}'");
        return Err(Code::CollationMismatch.error(message));
    }
    // SQLite's `COLLATE BINARY` compares text by its bytes.
    let is_bytes = Kind::of(&operand) == Kind::Bytes;
    let collation = if collation == Collation::BINARY && !is_bytes {
        Collation::CODE_POINTS
    } else {
        collation
    };
    let data_type = match Kind::of(&operand) {
        Kind::Text | Kind::Bytes | Kind::Dynamic => operand.of.data_type.clone(),
        _ => DataType::Text("long"),
    };
    Ok(convert::coerce(
        operand,
        &Type { collation, coercibility: Coercibility::Explicit, ..Type::of(data_type) },
    ))
}
