//! Which collation wins when strings meet.

use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Coercibility, Collation, DataType, Repertoire, Type};

type Claim = (Collation, Coercibility);

impl Type {
    /// The collation under which `operation` compares values of these types.
    pub fn merge_collations(types: &[&Type], operation: &str) -> Result<Claim> {
        match Type::merge_result_collations(types, operation)? {
            (_, Coercibility::None) if types.len() > 1 => Err(illegal_mix(types, operation)),
            merged => Ok(merged),
        }
    }

    /// The collation of a string that `operation` makes of these types without comparing them. Where two
    /// collations of one character set tie, it has [`Coercibility::None`], and only comparing it is an error.
    pub fn merge_result_collations(types: &[&Type], operation: &str) -> Result<Claim> {
        // A dynamic type has a say as a column or under `COLLATE`, and else only where no string has one.
        let has_string = types.iter().any(|it| it.data_type.is_text() || it.data_type.is_binary());
        let heard = types.iter().filter(|it| {
            !has_string || it.data_type != DataType::Any || it.coercibility <= Coercibility::Column
        });
        let mut claims = heard.map(|it| it.claim());
        let first = claims.next().unwrap_or((Collation::DEFAULT, Coercibility::Ignorable));
        let merged = claims.try_fold(first, merge);
        // `COLLATE` on a later operand settles a tie between earlier ones.
        let settled = || {
            let explicit = types.iter().find(|it| it.coercibility == Coercibility::Explicit)?;
            types.iter().map(|it| it.claim()).try_fold(explicit.claim(), merge)
        };
        merged.or_else(settled).ok_or_else(|| illegal_mix(types, operation))
    }

    fn claim(&self) -> Claim {
        match self.data_type {
            DataType::Bit(_) => (Collation::BINARY, Coercibility::Column),
            _ => (self.collation, self.coercibility),
        }
    }
}

fn merge(left: Claim, right: Claim) -> Option<Claim> {
    let (firm, weak) = if right.1 < left.1 { (right, left) } else { (left, right) };
    let firm_set = firm.0.repertoire();
    let weak_set = weak.0.repertoire();
    if firm.1 < weak.1 {
        // A column is converted only to a character set that is sure to hold it.
        let converts = firm_set == weak_set
            || weak.1 >= Coercibility::SystemConstant
            || firm_set != Repertoire::Ascii && firm_set != Repertoire::Latin1
            || weak_set <= Repertoire::Ascii;
        return converts.then_some(firm);
    }
    if left.1 == Coercibility::Explicit && left.0 != right.0 {
        return None;
    }
    if firm_set != weak_set {
        let is_left =
            firm_set == Repertoire::Binary || weak_set != Repertoire::Binary && firm_set > weak_set;
        return Some(if is_left { left } else { right });
    }
    match rank(left.0).cmp(&rank(right.0)) {
        _ if left.0 == right.0 => Some(left),
        std::cmp::Ordering::Greater => Some(left),
        std::cmp::Ordering::Less => Some(right),
        std::cmp::Ordering::Equal => Some((left.0.binary_of_same_charset(), Coercibility::None)),
    }
}

/// Settles a tie within a character set. In MySQL a `_bin` collation wins. SQLite's own collations never tie,
/// so that a table which has them can be joined with any other.
fn rank(collation: Collation) -> u8 {
    match collation {
        Collation::NOCASE => 0,
        Collation::RTRIM => 1,
        Collation::CODE_POINTS => 4,
        _ if collation.name().ends_with("_bin") => 3,
        _ => 2,
    }
}

fn illegal_mix(types: &[&Type], operation: &str) -> SqlError {
    let describe = |of: &Type| {
        let (collation, coercibility) = of.claim();
        let firmness = match coercibility {
            Coercibility::Explicit => "EXPLICIT",
            Coercibility::None => "NONE",
            Coercibility::Column => "IMPLICIT",
            Coercibility::SystemConstant => "SYSCONST",
            Coercibility::Literal => "COERCIBLE",
            Coercibility::Numeric => "NUMERIC",
            Coercibility::Ignorable => "IGNORABLE",
        };
        format!("({},{firmness})", collation.name())
    };
    let (code, operands) = match types {
        [a, b] => (Code::MixOfTwoCollations, format!(" {} and {}", describe(a), describe(b))),
        [a, b, c] => (
            Code::MixOfThreeCollations,
            format!(" {}, {}, {}", describe(a), describe(b), describe(c)),
        ),
        _ => (Code::MixOfCollations, String::new()),
    };
    code.error(format!("Illegal mix of collations{operands} for operation '{operation}'"))
}
