//! `sql_mode`, as conversions see it.

use bitflags::bitflags;

bitflags! {
    /// The parts of `sql_mode` that change what a statement does once it has been parsed.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub(in crate::sql) struct SqlMode: u16 {
        const STRICT = 1;
        const NO_ZERO_DATE = 1 << 1;
        const NO_ZERO_IN_DATE = 1 << 2;
        const ERROR_FOR_DIVISION_BY_ZERO = 1 << 3;
        const ONLY_FULL_GROUP_BY = 1 << 4;
        const NO_AUTO_VALUE_ON_ZERO = 1 << 5;
        const NO_UNSIGNED_SUBTRACTION = 1 << 6;
        const TIME_TRUNCATE_FRACTIONAL = 1 << 7;
    }
}

impl Default for SqlMode {
    fn default() -> SqlMode {
        SqlMode::STRICT
            | SqlMode::NO_ZERO_DATE
            | SqlMode::NO_ZERO_IN_DATE
            | SqlMode::ERROR_FOR_DIVISION_BY_ZERO
            | SqlMode::ONLY_FULL_GROUP_BY
    }
}
