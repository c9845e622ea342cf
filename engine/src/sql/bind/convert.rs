//! MySQL's rules for bringing a value to another type.

use crate::sql::builtins::{
    Argument, Binding, Function, JSON_COLLATION, Signature, TIME_COLLATION,
};
use crate::sql::emit::tree::{Aggregation, Callee, Expr, Operation};
use crate::sql::error::{Code, Result};
use crate::sql::schema::Column;
use crate::sql::types::time::TimeZone;
use crate::sql::types::{
    Collation, DataType, Environment, MAX_COMPUTED_SCALE, MAX_DECIMAL_DIGITS, Operand, SqlMode,
    Type, Value,
};

/// The families of types whose stored forms compare with each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Null,
    Integer,
    Decimal,
    Double,
    Date,
    DateTime,
    Time,
    Json,
    Text,
    Bytes,
    Dynamic,
}

impl Kind {
    pub fn of(expr: &Expr) -> Kind {
        match &expr.of.data_type {
            DataType::Null => Kind::Null,
            DataType::Any | DataType::Number => Kind::Dynamic,
            DataType::Decimal { .. } => Kind::Decimal,
            float if float.is_float() => Kind::Double,
            DataType::Date => Kind::Date,
            DataType::DateTime(_) | DataType::Timestamp(_) => Kind::DateTime,
            DataType::Time(_) => Kind::Time,
            DataType::Json => Kind::Json,
            text if text.is_text() => Kind::Text,
            bytes if bytes.is_binary() => Kind::Bytes,
            _ => Kind::Integer,
        }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Kind::Integer | Kind::Decimal | Kind::Double)
    }

    pub fn is_temporal(self) -> bool {
        matches!(self, Kind::Date | Kind::DateTime | Kind::Time)
    }

    pub fn is_string(self) -> bool {
        matches!(self, Kind::Text | Kind::Bytes)
    }
}

pub(super) const WIDE_DECIMAL: DataType =
    DataType::Decimal { precision: MAX_DECIMAL_DIGITS, scale: MAX_COMPUTED_SCALE };

pub(super) fn literal(value: Value<'static>) -> Expr {
    let mut of = Type::of_value(&value);
    of.data_type = match (&value, of.data_type) {
        (Value::Text(text), _) => DataType::Varchar(text.chars().count() as u32),
        (Value::Blob(bytes), _) => DataType::Varbinary(bytes.len() as u32),
        (Value::Decimal(digits), DataType::Decimal { .. }) => DataType::of_digits(digits),
        (_, other) => other,
    };
    Expr::constant(of.data_type.as_stored(value), of)
}

pub(super) fn integer(number: i64) -> Expr {
    literal(number.into())
}

pub(super) fn text(text: &str) -> Expr {
    Expr::constant(text.to_owned().into(), Type::of(DataType::Text("")))
}

pub(super) fn null(of: &Type) -> Expr {
    nullable(Expr::constant(Value::Null, of.clone()))
}

pub(super) fn nullable(mut expr: Expr) -> Expr {
    expr.of.nullable = true;
    expr
}

/// An operator whose result is true, false or NULL.
pub(super) fn predicate(operation: Operation, operands: Vec<Expr>) -> Expr {
    let never_null = matches!(
        operation,
        Operation::Postfix(_) | Operation::Exists(_) | Operation::Infix(" IS ")
    );
    let has_null =
        matches!(operation, Operation::InQuery(_)) || operands.iter().any(|it| it.of.nullable);
    Expr::new(
        operation,
        operands,
        Type { nullable: has_null && !never_null, ..Type::of(DataType::Truth) },
    )
}

pub(super) fn not(condition: Expr) -> Expr {
    predicate(Operation::Prefix("NOT "), vec![condition])
}

pub(super) fn is_null(operand: Expr) -> Expr {
    predicate(Operation::Postfix(" IS NULL"), vec![operand])
}

/// The conjunction of the conditions, or `None` if there is none.
pub(super) fn all(conditions: impl IntoIterator<Item = Expr>) -> Option<Expr> {
    joined(" AND ", conditions.into_iter().collect())
}

pub(super) fn any(conditions: impl IntoIterator<Item = Expr>) -> Option<Expr> {
    joined(" OR ", conditions.into_iter().collect())
}

fn joined(operator: &'static str, mut conditions: Vec<Expr>) -> Option<Expr> {
    if conditions.len() < 2 {
        conditions.pop()
    } else {
        Some(predicate(Operation::Infix(operator), conditions))
    }
}

/// `then` if the condition holds, and else `otherwise`. They must be in the same stored form.
pub(super) fn choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr {
    let of = Type { nullable: then.of.nullable || otherwise.of.nullable, ..then.of.clone() };
    Expr::new(Operation::Case { has_subject: false }, vec![condition, then, otherwise], of)
}

pub(super) fn function(name: &str) -> &'static Function {
    Function::named(name).expect("the binder names only functions that are declared")
}

/// A call of one of our functions, with the type that the function gives it.
pub(super) fn builtin(
    function: &'static Function,
    arguments: Vec<Expr>,
    aggregation: Option<Aggregation>,
    (connection, mode): (Collation, SqlMode),
) -> Result<Expr> {
    let described = arguments.iter().map(|argument| {
        let of = &argument.of;
        let datum =
            argument.as_constant().map(|it| of.data_type.decode(it.borrowed(), &TimeZone::UTC));
        Argument { of, constant: datum.and_then(Result::ok).map(|datum| Operand { datum, of }) }
    });
    let of =
        (function.result)(&Binding { arguments: &Vec::from_iter(described), connection, mode })?;
    let operation =
        Operation::Call(Callee::Builtin(function, of.clone()), aggregation.map(Box::new));
    Ok(Expr::new(operation, arguments, of))
}

/// A call of one of the binder's own functions.
pub(super) fn implicit(name: &str, arguments: Vec<Expr>, of: Type) -> Expr {
    Expr::new(Operation::Call(Callee::Builtin(function(name), of.clone()), None), arguments, of)
}

/// The value of a call whose arguments are constants, or `None` for any other expression.
pub(super) fn evaluate(call: &Expr, environment: &Environment) -> Option<Result<Value<'static>>> {
    let Operation::Call(Callee::Builtin(function, result), None) = call.operation() else {
        return None;
    };
    let values = call.operands().iter().map(|it| it.as_constant().map(Value::borrowed));
    let values: Vec<_> = values.collect::<Option<_>>()?;
    let types = call.operands().iter().map(|it| it.of.clone()).collect();
    let signature = Signature::new(function, result.clone(), types);
    Some(signature.evaluate(&mut values.into_iter(), environment, &<[u8; 16]>::default))
}

/// A conversion, done now if its argument is a constant and it would come out the same in any session.
pub(super) fn conversion(name: &str, arguments: Vec<Expr>, of: Type) -> Expr {
    let call = implicit(name, arguments, of);
    let source = &call.operands()[0];
    let Some(given) = source.as_constant().filter(|_| !Kind::of(source).is_temporal()) else {
        return call;
    };
    let environment = Environment::default();
    let Some(Ok(result)) = evaluate(&call, &environment) else { return call };
    // A time that was not in its stored form may have been read by the session's zone, mode or date.
    let is_unchanged = || match (given, &result) {
        (Value::Text(given), Value::Text(result)) => {
            let rest = given.strip_prefix(&**result).or_else(|| result.strip_prefix(&**given));
            rest.is_some_and(|rest| rest.bytes().all(|byte| b"0:. ".contains(&byte)))
        }
        _ => false,
    };
    let is_settled = match call.of.data_type {
        DataType::Timestamp(_) => false,
        _ if Kind::of(&call).is_temporal() => is_unchanged(),
        _ => true,
    };
    if !is_settled || environment.warnings.borrow().count > 0 {
        return call;
    }
    Expr::constant(result.clone(), Type { nullable: result == Value::Null, ..call.of })
}

/// Puts a value into the stored form of `to`, without fitting it to that type's size.
pub(super) fn coerce(expr: Expr, to: &Type) -> Expr {
    let source = &expr.of.data_type;
    let target = &to.data_type;
    let is_sqlite_number =
        Kind::of(&expr).is_number() && !source.is_wide_decimal() && !source.exceeds_integer();
    let is_same_form = match (Kind::of(&expr), target) {
        (Kind::Null, _) => true,
        (_, DataType::Any) => return plain(expr).with_type(to.clone()),
        (Kind::Decimal, DataType::Decimal { .. }) => {
            source.is_wide_decimal() == target.is_wide_decimal()
        }
        (Kind::Integer, DataType::Decimal { .. }) => is_sqlite_number && !target.is_wide_decimal(),
        (_, float) if float.is_float() => is_sqlite_number,
        (Kind::Integer, _) => target.integer_range().is_some(),
        (Kind::Text, _) => target.is_text() && *target != DataType::Json,
        (Kind::Bytes, _) => target.is_binary(),
        _ => std::mem::discriminant(source) == std::mem::discriminant(target),
    };
    let to =
        Type { nullable: expr.of.nullable || target.is_temporal() && !is_same_form, ..to.clone() };
    if is_same_form { expr.with_type(to) } else { conversion("#as", vec![expr], to) }
}

pub(super) fn double(expr: Expr) -> Expr {
    coerce(number_if_bits(expr), &Type::of(DataType::Double))
}

/// A value in the form that SQLite's own functions and imported columns expect.
pub(super) fn plain(expr: Expr) -> Expr {
    match &expr.of.data_type {
        DataType::Timestamp(digits) => {
            let local = Type::of(DataType::DateTime(*digits));
            coerce(expr, &local)
        }
        DataType::Decimal { .. } => double(expr),
        wide if wide.exceeds_integer() => {
            let dynamic = Type { nullable: expr.of.nullable, ..Type::of(DataType::Any) };
            conversion("#cast", vec![expr], dynamic)
        }
        _ => expr,
    }
}

/// Reads a constant such as `0x41` as a number.
pub(super) fn number_if_bits(expr: Expr) -> Expr {
    match expr.operation() {
        Operation::Bits(Value::Blob(bytes)) => {
            let number = bytes.iter().fold(0u64, |sum, byte| sum << 8 | u64::from(*byte));
            literal(number.into())
        }
        _ => expr,
    }
}

/// JSON as the number or the text that `CASE`, `BETWEEN` and `GREATEST` take it for.
pub(super) fn unjson(expr: Expr, as_number: bool) -> Expr {
    match Kind::of(&expr) {
        Kind::Json if as_number => double(expr),
        Kind::Json => {
            let text = Type { data_type: DataType::Text("long"), ..expr.of.clone() };
            coerce(expr, &text)
        }
        _ => expr,
    }
}

/// A value as a condition.
pub(super) fn condition(expr: Expr) -> Expr {
    match Kind::of(&expr) {
        Kind::Null | Kind::Integer | Kind::Decimal | Kind::Double | Kind::Dynamic => expr,
        _ => double(expr),
    }
}

/// SQLite's collation for the stored form of the expression, if that may be text.
pub(super) fn sqlite_collation(expr: &Expr) -> Option<&'static str> {
    Some(match Kind::of(expr) {
        Kind::Text | Kind::Dynamic => expr.of.collation.sqlite_name(),
        Kind::Decimal if expr.of.data_type.is_wide_decimal() => "decimal",
        Kind::Time => TIME_COLLATION,
        Kind::Json => JSON_COLLATION,
        Kind::Date | Kind::DateTime if !expr.is_value() => "BINARY",
        _ => return None,
    })
}

pub(super) fn collate(expr: Expr, name: &'static str) -> Expr {
    let of = expr.of.clone();
    Expr::new(Operation::Collate(name), vec![expr], of)
}

/// Makes SQLite compare the expression as its type says. Left to itself, it would take any collation that
/// is spelled out inside the expression, even in the condition of a `CASE`.
pub(super) fn collated(expr: Expr) -> Expr {
    let Some(name) = sqlite_collation(&expr) else { return expr };
    if expr.as_column().is_some_and(|column| column.collation == Some(name)) {
        return expr;
    }
    collate(expr, name)
}

/// The key that an expression is grouped by. A quotient has more digits than it shows, and those do not count.
pub(super) fn group_key(expr: Expr) -> Expr {
    let DataType::Decimal { scale, .. } = expr.of.data_type else { return collated(expr) };
    if expr.as_column().is_some() || expr.is_value() {
        return collated(expr);
    }
    let of = expr.of.clone();
    collated(implicit("round", vec![expr, integer(scale.into())], of))
}

/// The key that an expression sorts by. An `ENUM` or a `SET` sorts as its members were declared.
pub(super) fn sort_key(expr: Expr) -> Expr {
    match expr.of.data_type {
        DataType::Enum(_) | DataType::Set(_) => coerce(expr, &Type::of(DataType::UNSIGNED)),
        _ => collated(expr),
    }
}

/// The type of a result that may come from any of these expressions, as those of `CASE` and `UNION` do.
pub(super) fn common_type(all: &[Expr], operation: &str) -> Result<Type> {
    let nullable = all.iter().any(|it| it.of.nullable);
    let typed = Vec::from_iter(all.iter().filter(|it| Kind::of(it) != Kind::Null));
    let types = Vec::from_iter(typed.iter().map(|it| &it.of));
    let kinds = || typed.iter().map(|it| Kind::of(it));
    let (Some(least), Some(greatest)) = (kinds().min(), kinds().max()) else {
        return Ok(Type::of(DataType::Null));
    };
    let digits = types.iter().map(|it| it.data_type.fraction_digits()).max().unwrap_or(0);
    let is_unsigned =
        |of: &&Type| of.data_type.integer_range().is_some_and(|(least, _)| least == 0);
    let data_type = match greatest {
        _ if types.iter().all(|it| it.data_type == types[0].data_type)
            && !matches!(types[0].data_type, DataType::Enum(_) | DataType::Set(_)) =>
        {
            types[0].data_type.clone()
        }
        Kind::Integer if !types.iter().any(|it| it.data_type.exceeds_integer()) => DataType::BIGINT,
        Kind::Integer if types.iter().all(is_unsigned) => DataType::UNSIGNED,
        Kind::Integer | Kind::Decimal => {
            let sizes = || typed.iter().map(|it| decimal_size(it));
            let scale = sizes().map(|(_, scale)| scale).max().unwrap_or(0);
            let whole = sizes()
                .map(|(precision, scale)| precision.saturating_sub(scale))
                .max()
                .unwrap_or(0);
            DataType::Decimal { precision: (whole + scale).min(MAX_DECIMAL_DIGITS), scale }
        }
        Kind::Double if types.iter().all(|it| fits_float(&it.data_type)) => DataType::Float,
        Kind::Double => DataType::float_of(types.iter().map(|it| &it.data_type), 0),
        Kind::Time if least == Kind::Time => DataType::Time(digits),
        _ if least.is_temporal() && greatest.is_temporal() => DataType::DateTime(digits),
        Kind::Dynamic => DataType::Any,
        _ => {
            let length = types.iter().map(|it| it.data_type.display_length()).max().unwrap_or(0);
            Some(length).filter(|it| *it < 16384).map_or(DataType::Text("long"), DataType::Varchar)
        }
    };
    let mut of = Type { nullable, ..Type::of(data_type) };
    if greatest >= Kind::Json {
        (of.collation, of.coercibility) = match operation {
            "UNION" => Type::merge_collations(&types, operation)?,
            _ => Type::merge_result_collations(&types, operation)?,
        };
        of.data_type = match of.data_type {
            DataType::Varchar(length) if of.collation == Collation::BINARY => {
                DataType::Varbinary(length)
            }
            DataType::Text(size) if of.collation == Collation::BINARY => DataType::Blob(size),
            other => other,
        };
    }
    Ok(of)
}

fn decimal_size(expr: &Expr) -> (u8, u8) {
    match expr.as_constant() {
        Some(Value::Integer(number)) => (number.unsigned_abs().to_string().len() as u8, 0),
        _ => expr.of.data_type.decimal_size(),
    }
}

/// The expressions in the stored form of their [`common_type`], and that type.
pub(super) fn unify(all: Vec<Expr>, operation: &str) -> Result<(Vec<Expr>, Type)> {
    let of = common_type(&all, operation)?;
    Ok((all.into_iter().map(|it| coerce(it, &of)).collect(), of))
}

/// The type that a column checks its values against.
pub(super) fn target_type(column: &Column) -> Type {
    let data_type = match &column.data_type {
        // SQLite's `TEXT` and `BLOB` have no limit.
        DataType::Text(_) if column.holds_any => DataType::Text("long"),
        DataType::Blob(_) if column.holds_any => DataType::Blob("long"),
        declared => declared.clone(),
    };
    let collation = if data_type.is_binary() { Collation::BINARY } else { column.of().collation };
    Type { data_type, collation, nullable: true, ..column.of() }
}

/// A value as `column` stores it in the statement's row of this number.
pub(super) fn store(value: Expr, column: &Column, row: u64) -> Expr {
    let to = Type { nullable: value.of.nullable, ..target_type(column) };
    let is_number = to.data_type.integer_range().is_some()
        || to.data_type.is_float()
        || matches!(to.data_type, DataType::Decimal { .. });
    let value = if is_number { number_if_bits(value) } else { value };
    let fits = match (value.as_constant(), to.data_type.integer_range()) {
        (Some(Value::Null), _) => true,
        (Some(Value::Integer(number)), Some((least, greatest)))
            if to.data_type != DataType::Year =>
        {
            (least..=greatest).contains(&(*number).into())
        }
        _ => {
            let is_copy = value.as_column().is_some_and(|it| it.collation.is_some());
            is_copy && value.of.data_type == to.data_type && value.of.collation == to.collation
        }
    };
    let check = |name, value, to| {
        conversion(name, vec![value, text(&column.name), integer(row as i64)], to)
    };
    // The digits of a computed decimal, such as a quotient, are not the client's own.
    let has_own_digits = value.of.data_type.exceeds_integer()
        || value.of.data_type.is_wide_decimal()
            && (value.is_value() || value.as_column().is_some());
    match to.data_type {
        _ if column.is_unsigned => check("#store_unsigned", value, to),
        _ if fits => value.with_type(to),
        DataType::Any if has_own_digits => check("#exact", value, to),
        DataType::Any => plain(value),
        _ => check("#store", value, to),
    }
}

/// Like [`store`], for a value that the client wrote out. A dump says by `NO_AUTO_VALUE_ON_ZERO` that its rows
/// were stored before. A column that may hold what MySQL would adjust then takes such a value back unchanged.
pub(super) fn store_given(value: Expr, column: &Column, row: u64, mode: SqlMode) -> Expr {
    let to = Type { nullable: value.of.nullable, ..target_type(column) };
    let is_restored = mode.contains(SqlMode::NO_AUTO_VALUE_ON_ZERO)
        && value.is_value()
        && column.holds().is_some()
        && (!column.has_collation() || column.collation.charset_name() == "utf8mb4");
    if !is_restored {
        return store(value, column, row);
    }
    let name = if column.holds_any { "#restore_any" } else { "#restore" };
    conversion(name, vec![value, text(&column.name), integer(row as i64)], to)
}

pub(super) fn wrong_width(columns: usize) -> crate::sql::error::SqlError {
    Code::OperandColumns.error(format!("Operand should contain {columns} column(s)"))
}

/// Whether the function is `NOW`, by any of its names.
pub(super) fn is_now(name: &str) -> bool {
    Function::named(name).is_some_and(|it| it.names[0] == function("now").names[0])
}

pub(super) fn is_not_true(condition: Expr) -> Expr {
    predicate(Operation::Postfix(" IS NOT 0"), vec![not(condition)])
}

/// Whether a choice between this type and `FLOAT` is a `FLOAT`. In MySQL it is for every integer but `INT`.
fn fits_float(data_type: &DataType) -> bool {
    match data_type {
        DataType::Float | DataType::Null => true,
        DataType::Int { bytes: 4, .. } => false,
        other => other.integer_range().is_some(),
    }
}
