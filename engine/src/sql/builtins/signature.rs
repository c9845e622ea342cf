//! The first argument of each call that SQLite makes of one of our functions. It names the function, and
//! gives the types that SQLite does not know.
//!
//! Views, checks and indexes store signatures, so their form cannot change. One is a JSON array of the
//! function's name, the type of its result, and the types of its arguments. A string's type follows its
//! collation and its coercibility: `["upper","latin1_bin 2 char(3)","latin1_bin 2 char(3)"]`.

use super::{Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::parse_data_type;
use crate::sql::types::{
    Coercibility, Collation, DataType, Datum, Environment, Operand, Type, Value,
};

const DISTINCT: &str = "distinct ";

pub(in crate::sql) struct Signature {
    pub(super) function: &'static Function,
    /// An aggregate takes each value of its first argument once.
    pub(super) distinct: bool,
    pub(super) result: Type,
    arguments: Vec<Parameter>,
}

struct Parameter {
    declared: Type,
    /// The types of an integer, a float, text and a blob that are not of the declared type.
    dynamic: [Type; 4],
}

fn type_text(of: &Type) -> String {
    let Type { data_type, collation, coercibility, .. } = of;
    match data_type.is_text() || data_type.is_binary() || *data_type == DataType::Any {
        true => format!("{} {} {data_type}", collation.name(), *coercibility as u8),
        false => data_type.to_string(),
    }
}

fn parse_type(text: &str) -> Result<Type> {
    let data_type = |text| match text {
        "null" => Ok(DataType::Null),
        "truth" => Ok(DataType::Truth),
        _ => parse_data_type(text),
    };
    if let [collation, digit, rest] = text.splitn(3, ' ').collect::<Vec<_>>()[..]
        && let Some(coercibility) = digit.parse().ok().and_then(Coercibility::from_repr)
    {
        let collation = Collation::stored(collation)?;
        return Ok(Type { collation, coercibility, ..Type::of(data_type(rest)?) });
    }
    data_type(text).map(Type::of)
}

impl Parameter {
    fn new(declared: Type) -> Parameter {
        let mut text = Type::of(DataType::Text("long"));
        if declared.data_type == DataType::Any {
            text.collation = declared.collation;
            text.coercibility = declared.coercibility;
        }
        let bytes = Type { coercibility: text.coercibility, ..Type::of(DataType::Blob("long")) };
        let dynamic = [Type::of(DataType::BIGINT), Type::of(DataType::Double), text, bytes];
        Parameter { declared, dynamic }
    }

    fn operand<'a>(&'a self, stored: Value<'a>, environment: &Environment) -> Operand<'a> {
        let [integer, double, text, bytes] = &self.dynamic;
        let (datum, of) = match self.declared.data_type.decode(stored, &environment.time_zone) {
            Ok(datum) => (datum, &self.declared),
            Err(Value::Null) => (Datum::Null, &self.declared),
            Err(Value::Integer(number)) => (Datum::Integer(number.into()), integer),
            Err(Value::Real(number)) => (Datum::Double(number), double),
            Err(Value::Text(it) | Value::Decimal(it)) => (Datum::Text(it), text),
            Err(Value::Blob(it)) => (Datum::Bytes(it), bytes),
        };
        Operand { datum, of }
    }
}

impl Signature {
    pub fn new(function: &'static Function, result: Type, arguments: Vec<Type>) -> Signature {
        let arguments = arguments.into_iter().map(Parameter::new).collect();
        Signature { function, distinct: false, result, arguments }
    }

    pub fn text<'a>(
        function: &Function,
        distinct: bool,
        result: &'a Type,
        arguments: impl Iterator<Item = &'a Type>,
    ) -> String {
        let name = format!("{}{}", if distinct { DISTINCT } else { "" }, function.names[0]);
        let parts = [name, type_text(result)].into_iter().chain(arguments.map(type_text));
        serde_json::to_string(&Vec::from_iter(parts)).expect("strings are plain data")
    }

    pub(super) fn parse(text: &[u8]) -> Result<Signature> {
        let parts: Vec<String> = serde_json::from_slice(text).map_err(|_| damaged())?;
        let [name, result, arguments @ ..] = &parts[..] else { return Err(damaged()) };
        let function = Function::named(name.trim_start_matches(DISTINCT)).ok_or_else(|| {
            SqlError::unsupported(format!("{name}(), which a later version stored in the schema"))
        })?;
        if !function.arguments.contains(&arguments.len()) {
            return Err(damaged());
        }
        let arguments = arguments.iter().map(|text| parse_type(text)).collect::<Result<_>>()?;
        let signature = Signature::new(function, parse_type(result)?, arguments);
        Ok(Signature { distinct: name.starts_with(DISTINCT), ..signature })
    }

    /// Runs `body` on the stored `arguments`. Returns `None` if one is a NULL that the function does not take.
    pub(super) fn call<'a, T>(
        &'a self,
        arguments: &mut dyn ExactSizeIterator<Item = Value<'a>>,
        environment: &Environment,
        draw: &dyn Fn() -> [u8; 16],
        body: &mut dyn FnMut(&Call) -> Result<T>,
    ) -> Result<Option<T>> {
        if arguments.len() != self.arguments.len() {
            return Err(damaged());
        }
        let operands = self.arguments.iter().zip(arguments);
        let operands: Vec<_> = operands.map(|(it, value)| it.operand(value, environment)).collect();
        if !self.function.takes_null && operands.iter().any(Operand::is_null) {
            return Ok(None);
        }
        body(&Call { arguments: &operands, result: &self.result, environment, draw }).map(Some)
    }

    /// The stored result of a scalar function.
    pub fn evaluate<'a>(
        &'a self,
        arguments: &mut dyn ExactSizeIterator<Item = Value<'a>>,
        environment: &Environment,
        draw: &dyn Fn() -> [u8; 16],
    ) -> Result<Value<'static>> {
        let super::Body::Scalar(scalar) = self.function.body else { return Err(damaged()) };
        let result = self.call(arguments, environment, draw, &mut |call| {
            Ok(self.result.data_type.encode(scalar(call)?, &environment.time_zone).into_owned())
        })?;
        Ok(result.unwrap_or(Value::Null))
    }
}

pub(super) fn damaged() -> SqlError {
    Code::Other.error("a call of a built-in function has a damaged signature")
}
