//! MySQL's functions and operators, each declared once.
//!
//! A view, a check or an index stores its calls. So once a function has been released, its first name and
//! its meaning cannot change.

mod aggregate;
mod implicit;
mod influxql;
mod json;
mod number;
mod text;
mod time;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

pub(super) use implicit::equality_key;

use crate::sql::error::Result;
use crate::sql::types::{Collation, Datum, Environment, Operand, SqlMode, Type};

/// The most arguments that a function takes.
const MANY: usize = 998;

pub(in crate::sql) struct Function {
    /// In lower case: its name, and then its aliases.
    pub names: &'static [&'static str],
    pub arguments: RangeInclusive<usize>,
    /// Works out the type of the result, or refuses the arguments.
    pub result: fn(&Binding) -> Result<Type>,
    pub body: Body,
    /// Whether the body sees NULLs. If not, a NULL argument makes a scalar's result NULL, and makes an
    /// aggregate pass over the row.
    pub takes_null: bool,
    pub purity: Purity,
    /// Whether the argument at this position is a number. It need not be said of those in [`number`].
    is_number: fn(usize) -> bool,
}

pub(in crate::sql) enum Body {
    Scalar(Scalar),
    /// Makes the state of one group or window.
    Aggregate(fn() -> Box<dyn Accumulator>),
}

/// The result is of the call's type, or NULL.
pub(in crate::sql) type Scalar = for<'a> fn(&'a Call<'a>) -> Result<Datum<'a>>;

pub(in crate::sql) trait Accumulator: Send {
    fn add(&mut self, call: &Call) -> Result<()>;
    /// Takes out the oldest row that was added, as a window's frame moves on.
    fn remove(&mut self, call: &Call) -> Result<()>;
    fn result(&self, of: &Type, environment: &Environment) -> Result<Datum<'static>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sql) enum Purity {
    /// The same arguments always give the same result, so an index may hold it.
    Pure,
    /// It reads the clock or the session, but is the same throughout a statement.
    Statement,
    /// Each call may give another result.
    Volatile,
}

/// What is known of a call before it runs.
pub(in crate::sql) struct Binding<'a> {
    pub arguments: &'a [Argument<'a>],
    /// `collation_connection`, which text that the function makes up has.
    pub connection: Collation,
    pub mode: SqlMode,
}

pub(in crate::sql) struct Argument<'a> {
    pub of: &'a Type,
    /// Its value, if the statement spells it out.
    pub constant: Option<Operand<'a>>,
}

/// One running call.
pub(in crate::sql) struct Call<'a> {
    pub arguments: &'a [Operand<'a>],
    pub result: &'a Type,
    pub environment: &'a Environment,
    /// Sixteen random bytes, from the host.
    pub draw: &'a dyn Fn() -> [u8; 16],
}

impl Function {
    const fn new(
        names: &'static [&'static str],
        arguments: RangeInclusive<usize>,
        result: fn(&Binding) -> Result<Type>,
        body: Body,
    ) -> Function {
        Function {
            names,
            arguments,
            result,
            body,
            takes_null: false,
            purity: Purity::Pure,
            is_number: |_| false,
        }
    }

    const fn scalar(
        names: &'static [&'static str],
        arguments: RangeInclusive<usize>,
        result: fn(&Binding) -> Result<Type>,
        body: Scalar,
    ) -> Function {
        Function::new(names, arguments, result, Body::Scalar(body))
    }

    const fn aggregate(
        names: &'static [&'static str],
        arguments: RangeInclusive<usize>,
        result: fn(&Binding) -> Result<Type>,
        start: fn() -> Box<dyn Accumulator>,
    ) -> Function {
        Function::new(names, arguments, result, Body::Aggregate(start))
    }

    const fn taking_null(mut self) -> Function {
        self.takes_null = true;
        self
    }

    const fn with_purity(mut self, purity: Purity) -> Function {
        self.purity = purity;
        self
    }

    const fn with_numbers(mut self, is_number: fn(usize) -> bool) -> Function {
        self.is_number = is_number;
        self
    }

    /// Whether the argument at this position is a number, so that a constant such as `0x41` is one too.
    pub fn takes_number(&self, position: usize) -> bool {
        (self.is_number)(position)
            || number::ALL.iter().copied().flatten().any(|it| it.names[0] == self.names[0])
    }

    pub fn named(name: &str) -> Option<&'static Function> {
        static BY_NAME: LazyLock<BTreeMap<&str, &Function>> = LazyLock::new(|| {
            let tables = [
                aggregate::ALL,
                implicit::ALL,
                influxql::ALL,
                json::ALL,
                number::ALL,
                text::ALL,
                time::ALL,
            ];
            let all = tables.into_iter().flatten().copied().flatten();
            all.flat_map(|function| function.names.iter().map(move |name| (*name, function)))
                .collect()
        });
        BY_NAME.get(name).copied()
    }
}
