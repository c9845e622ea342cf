//! Functions that write a number in another base, or with its digits in groups.

use super::arithmetic::MAX_SHOWN_SCALE;
use super::rounding::Rounding;
use crate::sql::builtins::functions::{Binding, Call, Function, MANY};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, Datum, Decimal, Operand, Type};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["conv"], 3..=3, digits_type, |call| {
        let base = |at: usize| call.arguments[at].integer(call.environment);
        change_base(call, base(1)?, base(2)?)
    }),
    Function::scalar(&["bin"], 1..=1, digits_type, |call| change_base(call, 10, 2)),
    Function::scalar(&["oct"], 1..=1, digits_type, |call| change_base(call, 10, 8)),
    // It takes any number of arguments so that a call of SQLite's `format` gets its own refusal.
    Function::scalar(&["format"], 1..=MANY, format_type, format).taking_null(),
];

/// The locales of `FORMAT`, by what they put between thousands and before the fraction.
const LOCALES: &[(&str, &str, &[&str])] = &[
    (
        ",",
        ".",
        &[
            "en_US", "en_AU", "en_CA", "en_GB", "en_NZ", "en_PH", "en_ZA", "es_MX", "es_US",
            "he_IL", "hi_IN", "ja_JP", "ko_KR", "ms_MY", "th_TH", "zh_CN", "zh_HK", "zh_TW",
        ],
    ),
    (
        ".",
        ",",
        &[
            "da_DK", "de_BE", "de_DE", "de_LU", "es_AR", "es_CL", "es_CO", "es_ES", "hu_HU",
            "id_ID", "is_IS", "lt_LT", "nb_NO", "no_NO", "ro_RO", "tr_TR", "uk_UA", "vi_VN",
        ],
    ),
    (" ", ",", &["cs_CZ", "et_EE", "fi_FI", "lv_LV", "ru_RU", "sk_SK", "sv_FI", "sv_SE"]),
    (
        "",
        ",",
        &[
            "ca_ES", "de_AT", "el_GR", "fr_BE", "fr_CA", "fr_CH", "fr_FR", "fr_LU", "hr_HR",
            "it_IT", "nl_BE", "nl_NL", "pl_PL", "pt_BR", "pt_PT", "sl_SI",
        ],
    ),
    ("'", ".", &["de_CH"]),
    ("'", ",", &["it_CH", "rm_CH"]),
];

fn text_type(length: u32, binding: &Binding) -> Type {
    Type { collation: binding.connection, ..Type::of(DataType::Varchar(length)) }
}

fn digits_type(binding: &Binding) -> Result<Type> {
    Ok(text_type(u64::BITS + 1, binding))
}

/// A negative base stands for signed numbers.
fn change_base(call: &Call, from: i128, to: i128) -> Result<Datum<'static>> {
    let operand = &call.arguments[0];
    if ![from, to].iter().all(|base| (2..=36).contains(&base.unsigned_abs())) {
        return Ok(Datum::Null);
    }
    let bits = if let DataType::Bit(_) = operand.of.data_type {
        operand.integer(call.environment)? as u64
    } else {
        let text = operand.text(call.environment)?;
        if text.is_empty() {
            return Ok(Datum::Null);
        }
        let (bits, is_sound) = read_digits(&text, from.unsigned_abs() as u32, from < 0);
        if !is_sound {
            let message = format!("Truncated incorrect DECIMAL value: '{text:.128}'");
            call.environment.adjusted(Code::BadTime.error(message))?;
        }
        bits
    };
    let is_negative = to < 0 && (bits as i64) < 0;
    let base = to.unsigned_abs() as u64;
    let size = if is_negative { bits.wrapping_neg() } else { bits };
    let rests = std::iter::successors(Some(size), |rest| Some(rest / base).filter(|it| *it > 0));
    let digits = rests.filter_map(|rest| char::from_digit((rest % base) as u32, base as u32));
    let backwards: Vec<char> = digits.chain(is_negative.then_some('-')).collect();
    Ok(Datum::Text(backwards.iter().rev().map(char::to_ascii_uppercase).collect()))
}

/// The 64 bits of the number that the text starts with, and whether there is one that fits.
fn read_digits(text: &str, base: u32, is_signed: bool) -> (u64, bool) {
    let text = text.trim_ascii_start();
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let digits = unsigned.chars().map_while(|digit| digit.to_digit(base)).map(i128::from);
    let append = |sum: i128, digit| sum.saturating_mul(base.into()).saturating_add(digit);
    let Some(size) = digits.reduce(append) else { return (0, false) };
    let number = if text.starts_with('-') { -size } else { size };
    let fitted = match is_signed {
        true => number.clamp(i64::MIN.into(), i64::MAX.into()),
        false if size > u64::MAX.into() => number.clamp(0, u64::MAX.into()),
        false => number,
    };
    (fitted as u64, fitted == number)
}

fn format_type(binding: &Binding) -> Result<Type> {
    if let Some(Operand { datum: Datum::Text(text), .. }) = &binding.arguments[0].constant
        && text.contains('%')
    {
        return Err(SqlError::unsupported(
            "FORMAT with a printf pattern; write printf(…) for that, or FORMAT(number, digits)",
        ));
    }
    if !(2..=3).contains(&binding.arguments.len()) {
        return Err(
            Code::Syntax.error("FORMAT takes a number, a count of digits, and maybe a locale")
        );
    }
    // The greatest float has 309 whole digits, between which come 102 separators.
    Ok(text_type(413 + u32::from(MAX_SHOWN_SCALE), binding))
}

/// The separator of thousands and the decimal point.
fn separators(call: &Call) -> Result<(&'static str, &'static str)> {
    let name = match call.arguments.get(2) {
        Some(locale) if locale.is_null() => {
            call.environment.warn(Code::UnknownLocale.error("Unknown locale: 'NULL'"));
            "en_US".into()
        }
        Some(locale) => locale.text(call.environment)?,
        None => "en_US".into(),
    };
    let found =
        LOCALES.iter().find(|(.., names)| names.iter().any(|it| it.eq_ignore_ascii_case(&name)));
    let unknown = || SqlError::unsupported(format!("the locale '{name:.64}' in FORMAT"));
    found.map(|(thousands, point, _)| (*thousands, *point)).ok_or_else(unknown)
}

fn format<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let (operand, places) = (&call.arguments[0], &call.arguments[1]);
    if operand.is_null() || places.is_null() {
        return Ok(Datum::Null);
    }
    let places = (places.integer(call.environment)? as i32).clamp(0, MAX_SHOWN_SCALE.into()) as u32;
    let (thousands, point) = separators(call)?;
    let (number, is_negative) = match operand.datum {
        Datum::Integer(_) | Datum::Decimal(_) => {
            let rounded = operand.decimal(call.environment)?.round(places);
            let is_negative = rounded.sign().is_lt();
            (rounded, is_negative)
        }
        _ => {
            let rounded =
                Rounding::Nearest.double(operand.double(call.environment)?, places as i32);
            let exact = Decimal::from_double(rounded).unwrap_or_default();
            (exact.round(places), rounded.is_sign_negative())
        }
    };
    let plain = number.to_string();
    let unsigned = plain.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let mut text = String::from(if is_negative { "-" } else { "" });
    for (at, digit) in whole.char_indices() {
        if at > 0 && (whole.len() - at).is_multiple_of(3) {
            text.push_str(thousands);
        }
        text.push(digit);
    }
    if places > 0 {
        text.extend([point, fraction]);
    }
    Ok(Datum::Text(text.into()))
}
