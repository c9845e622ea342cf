//! Character sets, and the orders of their text.

use crate::sql::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Collation(u8);

impl Collation {
    /// `utf8mb4_0900_ai_ci`.
    pub const DEFAULT: Collation = Collation(0);
    pub const BINARY: Collation = Collation(1);
    pub const UTF8MB4_BIN: Collation = Collation(2);
    /// `utf8mb4_0900_bin`, which is SQLite's own order.
    pub const CODE_POINTS: Collation = Collation(3);

    pub fn named(_name: &str) -> Result<Collation> {
        Ok(Collation::DEFAULT)
    }

    /// The default collation of the character set of this name.
    pub fn of_charset(_name: &str) -> Result<Collation> {
        Ok(Collation::DEFAULT)
    }

    pub fn compare(self, left: &str, right: &str) -> std::cmp::Ordering {
        left.cmp(right)
    }
}
