//! Text keys that only a collation shows to be equal.

use crate::rng::Rng;

/// The spellings in one row are equal under `utf8mb4_0900_ai_ci`, MySQL's default collation. The rows are in
/// that collation's order, which is not the order of their bytes.
const SPELLINGS: [[&str; 3]; Name::COUNT] =
    [["Åsa", "asa", "ÅSA"], ["émile", "Emile", "E\u{301}MILE"], ["Strauß", "strauss", "STRÄUSS"]];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    /// Names are equal if their ranks are, and they sort by them.
    pub rank: usize,
    pub spelling: &'static str,
}

impl Name {
    pub const COUNT: usize = 3;

    /// The name in its first spelling.
    pub fn usual(rank: usize) -> Name {
        Name { rank, spelling: SPELLINGS[rank][0] }
    }

    /// The name in any of its spellings.
    pub fn draw(rank: usize, rng: &mut Rng) -> Name {
        Name { rank, spelling: rng.pick::<&str>(&SPELLINGS[rank]) }
    }
}
