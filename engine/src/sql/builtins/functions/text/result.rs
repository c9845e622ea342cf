//! The types of the results of string functions.

use crate::sql::builtins::{Argument, Binding};
use crate::sql::error::Result;
use crate::sql::types::{Coercibility, Collation, DataType, Datum, Type};

/// The most characters that an argument has.
pub(super) fn length(argument: &Argument) -> u64 {
    argument.of.data_type.display_length().into()
}

/// The most bytes that an argument has.
pub(super) fn byte_length(argument: &Argument) -> u64 {
    let is_text = argument.of.data_type.is_text();
    length(argument) * if is_text { argument.of.collation.max_char_bytes().into() } else { 1 }
}

/// The most that an argument which counts something can be.
pub(super) fn count(argument: &Argument) -> u64 {
    match argument.constant.as_ref().map(|it| &it.datum) {
        Some(Datum::Integer(count)) => (*count).clamp(0, u32::MAX.into()) as u64,
        _ => u32::MAX.into(),
    }
}

fn types<'a>(arguments: &[Argument<'a>]) -> Vec<&'a Type> {
    arguments.iter().map(|it| it.of).collect()
}

/// A string in the collation that wins among `sources`. `longest` works out its length, given how to measure
/// an argument in that collation.
pub(super) fn merged(
    binding: &Binding,
    sources: &[Argument],
    operation: &str,
    longest: &dyn Fn(fn(&Argument) -> u64) -> u64,
) -> Result<Type> {
    let (collation, coercibility) = match Type::merge_result_collations(&types(sources), operation)?
    {
        (_, Coercibility::Numeric | Coercibility::Ignorable) => {
            (binding.connection, Coercibility::Literal)
        }
        merged => merged,
    };
    let length = longest(if collation == Collation::BINARY { byte_length } else { length });
    let data_type = DataType::string(length, collation);
    Ok(Type { data_type, collation, coercibility, nullable: true })
}

/// A string of at most `length` characters in the collation of the first argument.
pub(super) fn like_first(binding: &Binding, length: u64) -> Result<Type> {
    merged(binding, &binding.arguments[..1], "", &|_| length)
}

/// A string that is no longer than the first argument.
pub(super) fn part(binding: &Binding) -> Result<Type> {
    like_first(binding, length(&binding.arguments[0]))
}

/// Text that a function makes up.
pub(super) fn text(binding: &Binding, length: u64) -> Result<Type> {
    let collation = binding.connection;
    Ok(Type { collation, ..Type::of(DataType::string(length, collation)) })
}

pub(super) fn bytes(length: u64) -> Result<Type> {
    Ok(Type::of(DataType::string(length, Collation::BINARY)))
}

/// A result that is NULL only if an argument is.
pub(super) fn total(binding: &Binding, data_type: DataType) -> Result<Type> {
    Ok(Type { nullable: binding.arguments.iter().any(|it| it.of.nullable), ..Type::of(data_type) })
}

pub(super) fn integer(binding: &Binding) -> Result<Type> {
    total(binding, DataType::BIGINT)
}

pub(super) fn truth(binding: &Binding) -> Result<Type> {
    total(binding, DataType::Truth)
}

/// Checks that `operation` can compare these arguments as strings.
pub(super) fn comparable(arguments: &[Argument], operation: &str) -> Result<()> {
    Type::merge_collations(&types(arguments), operation).map(drop)
}
