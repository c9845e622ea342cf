//! The JSON functions.

mod aggregate;
mod arguments;
mod compare;
mod create;
mod edit;
mod read;
mod search;

use super::{Binding, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::{Collation, DataType, Type};

pub(super) const ALL: &[&[Function]] =
    &[aggregate::ALL, compare::ALL, create::ALL, edit::ALL, read::ALL, search::ALL];

fn returns_json(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Json))
}

fn returns_truth(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Truth))
}

/// Text that comes out of JSON is compared by its bytes.
fn text_type(data_type: DataType) -> Type {
    Type { collation: Collation::UTF8MB4_BIN, ..Type::of(data_type) }
}

/// The type of a function whose arguments, after the first `leading`, come in pairs.
fn takes_pairs(binding: &Binding, function: &str, leading: usize) -> Result<Type> {
    if binding.arguments.len() % 2 != leading {
        return Err(Code::NativeArgumentCount.error(format!(
            "Incorrect parameter count in the call to native function '{function}'"
        )));
    }
    returns_json(binding)
}
