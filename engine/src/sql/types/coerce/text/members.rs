//! Finds the members of an `ENUM` or a `SET` that a value names, by their text or by their number.

use crate::sql::error::Result;
use crate::sql::types::{Collation, DataType, Datum, Environment, Operand, Type};

/// The value as the type spells it, and whether the type has all that the value names.
pub(super) fn choose(
    operand: &Operand,
    to: &Type,
    environment: &Environment,
) -> Result<(String, bool)> {
    let number = match operand.datum {
        Datum::Integer(number) => Some(number),
        Datum::Double(_) | Datum::Decimal(_) => Some(operand.double(environment)? as i128),
        _ => None,
    };
    let text = match &operand.datum {
        Datum::Bytes(bytes) if let (text, []) = to.collation.repertoire().decode(bytes) => text,
        _ => operand.text(environment)?,
    };
    Ok(match (&to.data_type, number) {
        (DataType::Enum(members), Some(number)) => enum_by_number(members, number),
        (DataType::Enum(members), None) => enum_by_name(members, &text, to.collation),
        (DataType::Set(members), Some(number)) => set_by_bits(members, number as u64),
        (DataType::Set(members), None) => set_by_names(members, &text, to.collation),
        _ => (text.into_owned(), true),
    })
}

fn position(members: &[String], name: &str, collation: Collation) -> Option<usize> {
    // A table may have been made when members that differ only in case or accent were different.
    let exact = members.iter().position(|member| member == name);
    exact.or_else(|| members.iter().position(|member| collation.is_same_text(member, name)))
}

fn enum_by_number(members: &[String], number: i128) -> (String, bool) {
    let member = usize::try_from(number - 1).ok().and_then(|at| members.get(at));
    (member.cloned().unwrap_or_default(), member.is_some())
}

fn enum_by_name(members: &[String], name: &str, collation: Collation) -> (String, bool) {
    let trimmed = name.trim_end_matches(' ');
    let exact = members.iter().position(|member| member == name);
    if let Some(at) = exact.or_else(|| position(members, trimmed, collation)) {
        return (members[at].clone(), true);
    }
    match trimmed.trim_start().parse::<u16>() {
        // MySQL takes the text '0' for the empty value without complaint, though not the number.
        Ok(0) => (String::new(), true),
        Ok(number) => enum_by_number(members, number.into()),
        Err(_) => (String::new(), false),
    }
}

fn set_by_bits(members: &[String], bits: u64) -> (String, bool) {
    let chosen = members.iter().take(64).enumerate().filter(|(at, _)| bits >> at & 1 == 1);
    let names: Vec<&str> = chosen.map(|(_, member)| member.as_str()).collect();
    (names.join(","), names.len() == bits.count_ones() as usize)
}

fn set_by_names(members: &[String], names: &str, collation: Collation) -> (String, bool) {
    let trimmed = names.trim_end_matches(' ');
    if trimmed.is_empty() {
        return (String::new(), names.is_empty());
    }
    let mut bits = 0_u64;
    let mut is_exact = true;
    for name in trimmed.split(',') {
        match position(members, name, collation) {
            Some(at @ ..64) => bits |= 1 << at,
            _ => is_exact = false,
        }
    }
    if bits != 0 {
        return (set_by_bits(members, bits).0, is_exact);
    }
    let numbered = names.trim_start().parse().ok().map(|bits| set_by_bits(members, bits));
    numbered.filter(|(_, is_exact)| *is_exact).unwrap_or_default()
}
