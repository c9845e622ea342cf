//! Functions of IP addresses.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::result;
use super::string::{ascii, integer, unreadable};
use crate::sql::builtins::{Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{DataType, Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["inet_aton"], 1..=1, |_| Ok(Type::of(DataType::UNSIGNED)), inet_aton),
    Function::scalar(&["inet_ntoa"], 1..=1, |it| result::text(it, 31), inet_ntoa)
        .with_numbers(|_| true),
    Function::scalar(&["inet6_aton"], 1..=1, |_| result::bytes(16), inet6_aton),
    Function::scalar(&["inet6_ntoa"], 1..=1, |it| result::text(it, 39), inet6_ntoa),
    Function::scalar(&["is_ipv4"], 1..=1, result::truth, |it| test(it, |it| ipv4(it).is_some())),
    Function::scalar(&["is_ipv6"], 1..=1, result::truth, |it| test(it, |it| ipv6(it).is_some())),
    Function::scalar(&["is_ipv4_compat"], 1..=1, result::truth, |it| embeds(it, 0)),
    Function::scalar(&["is_ipv4_mapped"], 1..=1, result::truth, |it| embeds(it, 0xFFFF)),
];

fn octet(digits: &str) -> Option<u8> {
    let push =
        |number: u8, digit: char| number.checked_mul(10)?.checked_add(digit.to_digit(10)? as u8);
    digits.chars().try_fold(0, push)
}

/// Unlike the standard library, MySQL allows leading zeros.
fn ipv4(text: &str) -> Option<Ipv4Addr> {
    let octets = text.splitn(5, '.').map(|it| octet(it).filter(|_| (1..=3).contains(&it.len())));
    <[u8; 4]>::try_from(octets.collect::<Option<Vec<u8>>>()?).ok().map(Ipv4Addr::from)
}

fn ipv6(text: &str) -> Option<Ipv6Addr> {
    let (head, last) = text.rsplit_once(':')?;
    ipv4(last).map_or_else(|| text.parse(), |last| format!("{head}:{last}").parse()).ok()
}

fn test<'a>(call: &'a Call<'a>, holds: fn(&str) -> bool) -> Result<Datum<'a>> {
    Ok(Datum::Integer(holds(&call.arguments[0].text(call.environment)?).into()))
}

/// Whether the argument is the bytes of an IPv6 address that has an IPv4 address after `prefix`.
fn embeds<'a>(call: &'a Call<'a>, prefix: u128) -> Result<Datum<'a>> {
    let address = match &call.arguments[0].datum {
        Datum::Bytes(bytes) => <[u8; 16]>::try_from(&**bytes).ok().map(u128::from_be_bytes),
        _ => None,
    };
    // `::` and `::1` are addresses of IPv6's own.
    Ok(Datum::Integer(address.is_some_and(|it| it >> 32 == prefix && it > 1).into()))
}

/// In a short form such as `127.1`, the last number is the last byte.
fn inet_aton<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let text = call.arguments[0].text(call.environment)?;
    let octets: Option<Vec<u8>> = text.splitn(5, '.').map(octet).collect();
    match octets.as_deref() {
        Some([first @ .., last]) if first.len() < 4 && !text.is_empty() && !text.ends_with('.') => {
            let mut address = [0, 0, 0, *last];
            address[..first.len()].copy_from_slice(first);
            Ok(Datum::Integer(u32::from_be_bytes(address).into()))
        }
        _ => unreadable(call, "string", "inet_aton"),
    }
}

fn inet_ntoa<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    match u32::try_from(integer(call, 0)?) {
        Ok(number) => Ok(ascii(call, Ipv4Addr::from(number).to_string())),
        Err(_) => unreadable(call, "integer", "inet_ntoa"),
    }
}

fn inet6_aton<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let text = call.arguments[0].text(call.environment)?;
    let short = ipv4(&text).map(|it| it.octets().to_vec());
    match short.or_else(|| ipv6(&text).map(|it| it.octets().to_vec())) {
        Some(bytes) => Ok(Datum::Bytes(bytes.into())),
        None => unreadable(call, "string", "inet6_aton"),
    }
}

fn inet6_ntoa<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let bytes = if let Datum::Bytes(bytes) = &call.arguments[0].datum { &**bytes } else { &[] };
    if let Ok(bytes) = <[u8; 4]>::try_from(bytes) {
        Ok(ascii(call, Ipv4Addr::from(bytes).to_string()))
    } else if let Ok(bytes) = <[u8; 16]>::try_from(bytes) {
        Ok(ascii(call, spell(bytes.into())))
    } else {
        unreadable(call, "string", "inet6_ntoa")
    }
}

/// Unlike the standard library, MySQL shortens even a single zero, and shows `::1.2.3.4` with dots.
fn spell(address: Ipv6Addr) -> String {
    let groups = address.segments();
    let last = Ipv4Addr::from(address.to_bits() as u32);
    let zeros = |at: &usize| groups[*at..].iter().take_while(|it| **it == 0).count();
    let join =
        |groups: &[u16]| groups.iter().map(|it| format!("{it:x}")).collect::<Vec<_>>().join(":");
    let gap = (0..groups.len()).rev().max_by_key(zeros).unwrap_or(0);
    match (gap, zeros(&gap)) {
        (_, 0) => join(&groups),
        (0, 6) => format!("::{last}"),
        (0, 5) if groups[5] == 0xFFFF => format!("::ffff:{last}"),
        (_, length) => format!("{}::{}", join(&groups[..gap]), join(&groups[gap + length..])),
    }
}
