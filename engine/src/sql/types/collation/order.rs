//! The ways of ordering text. Collations of different character sets may share one.
//!
//! No order has contractions: the weights of a text are those of its characters, one after another.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::iter;

use super::table::{self, Table, Weights};
use crate::store::TextOrder;

pub(super) struct Order {
    /// Indexes store this name, so the order that it stands for can never change.
    pub sqlite_name: &'static str,
    pub rule: Rule,
}

#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// SQLite's `BINARY`.
    Bytes,
    /// SQLite's `NOCASE`.
    FoldedAscii,
    /// SQLite's `RTRIM`.
    TrimmedBytes,
    /// Bytes, as if the shorter text went on with spaces. Unlike trimming, that puts `'a\t'` before `'a'`.
    PaddedBytes,
    /// Weights, as if the shorter text went on with spaces.
    Padded(&'static Table),
    /// Weights without padding. Each table breaks the ties of those before it.
    Levels(&'static [&'static Table]),
}

const fn order(sqlite_name: &'static str, rule: Rule) -> Order {
    Order { sqlite_name, rule }
}

static LEVELS: [&Table; 3] = [&table::PRIMARY_0900, &table::SECONDARY_0900, &table::TERTIARY_0900];

pub(super) static BINARY: Order = order("BINARY", Rule::Bytes);
pub(super) static NOCASE: Order = order("NOCASE", Rule::FoldedAscii);
pub(super) static RTRIM: Order = order("RTRIM", Rule::TrimmedBytes);
pub(super) static BIN: Order = order("mysql1_bin", Rule::PaddedBytes);
pub(super) static AI_CI: Order = order("mysql1_0900_ai_ci", Rule::Levels(LEVELS.split_at(1).0));
pub(super) static AS_CI: Order = order("mysql1_0900_as_ci", Rule::Levels(LEVELS.split_at(2).0));
pub(super) static AS_CS: Order = order("mysql1_0900_as_cs", Rule::Levels(&LEVELS));
pub(super) static GENERAL: Order = order("mysql1_general_ci", Rule::Padded(&table::GENERAL));
pub(super) static UNICODE: Order = order("mysql1_unicode_ci", Rule::Padded(&table::UNICODE));
pub(super) static UNICODE_520: Order =
    order("mysql1_unicode_520_ci", Rule::Padded(&table::UNICODE_520));
pub(super) static LATIN1_SWEDISH: Order =
    order("mysql1_latin1_swedish_ci", Rule::Padded(&table::LATIN1_SWEDISH));
pub(super) static LATIN1_GENERAL: Order =
    order("mysql1_latin1_general_ci", Rule::Padded(&table::LATIN1_GENERAL));
pub(super) static LATIN1_GENERAL_CS: Order =
    order("mysql1_latin1_general_cs", Rule::Padded(&table::LATIN1_GENERAL_CS));
pub(super) static LATIN1_BIN: Order = order("mysql1_latin1_bin", Rule::Padded(&table::LATIN1_BIN));
pub(super) static ICELANDIC: Order = order("mysql1_icelandic_ci", Rule::Padded(&table::ICELANDIC));
pub(super) static LATVIAN: Order = order("mysql1_latvian_ci", Rule::Padded(&table::LATVIAN));
pub(super) static ROMANIAN: Order = order("mysql1_romanian_ci", Rule::Padded(&table::ROMANIAN));
pub(super) static SLOVENIAN: Order = order("mysql1_slovenian_ci", Rule::Padded(&table::SLOVENIAN));
pub(super) static POLISH: Order = order("mysql1_polish_ci", Rule::Padded(&table::POLISH));
pub(super) static ESTONIAN: Order = order("mysql1_estonian_ci", Rule::Padded(&table::ESTONIAN));
pub(super) static SPANISH: Order = order("mysql1_spanish_ci", Rule::Padded(&table::SPANISH));
pub(super) static SWEDISH: Order = order("mysql1_swedish_ci", Rule::Padded(&table::SWEDISH));
pub(super) static ESPERANTO: Order = order("mysql1_esperanto_ci", Rule::Padded(&table::ESPERANTO));
pub(super) static GERMAN2: Order = order("mysql1_german2_ci", Rule::Padded(&table::GERMAN2));

const SPACE: u16 = b' ' as u16;

impl TextOrder for Order {
    fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        // Most comparisons are settled by the first bytes that differ, so the rest need not be decoded.
        if let Rule::Padded(table) | Rule::Levels(&[table, ..]) = self.rule {
            let at = shared_bytes(left, right);
            let weight = |text: &[u8]| table.ascii_weight(*text.get(at)?);
            match (weight(left), weight(right)) {
                (Some(left), Some(right)) if left != right => return left.cmp(&right),
                _ if at == left.len() && at == right.len() => return Ordering::Equal,
                _ => {}
            }
        }
        let text = |bytes| {
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
        };
        self.rule.compare(&text(left), &text(right))
    }
}

impl Rule {
    pub fn compare(self, left: &str, right: &str) -> Ordering {
        match self {
            Rule::Bytes => left.cmp(right),
            Rule::FoldedAscii => folded(left).cmp(folded(right)),
            Rule::TrimmedBytes => left.trim_end_matches(' ').cmp(right.trim_end_matches(' ')),
            Rule::PaddedBytes => {
                let shared = shared_length(left, right);
                compare_padded(bytes(&left[shared..]), bytes(&right[shared..]), SPACE)
            }
            Rule::Padded(table) => compare_weights(table, left, right, true),
            Rule::Levels(tables) => {
                let mut levels = tables.iter().map(|it| compare_weights(it, left, right, false));
                levels.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
            }
        }
    }

    pub fn sort_key(self, text: &str) -> Vec<u8> {
        match self {
            Rule::Bytes => text.into(),
            Rule::FoldedAscii => folded(text).collect(),
            Rule::TrimmedBytes => text.trim_end_matches(' ').into(),
            Rule::PaddedBytes => padded_key(&mut bytes(text), SPACE),
            Rule::Padded(table) => padded_key(&mut weights(table, text), space_weight(table)),
            Rule::Levels(tables) => {
                let levels = tables.iter().flat_map(|it| iter::once(0).chain(weights(it, text)));
                levels.skip(1).flat_map(u16::to_be_bytes).collect()
            }
        }
    }

    /// The weights that count first for a character.
    pub fn primary_weights(self, character: char) -> Weights {
        match self {
            Rule::Padded(table) | Rule::Levels(&[table, ..]) => table.weights(character),
            Rule::FoldedAscii => Weights::utf8(character.to_ascii_lowercase()),
            _ => Weights::utf8(character),
        }
    }

    pub fn is_same_text(self, left: &str, right: &str) -> bool {
        match self {
            Rule::TrimmedBytes | Rule::PaddedBytes => left == right,
            Rule::Padded(table) => compare_weights(table, left, right, false).is_eq(),
            _ => self.compare(left, right).is_eq(),
        }
    }

    pub fn is_same_character(self, left: char, right: char) -> bool {
        let agrees = |table: &Table| {
            if left.is_ascii()
                && right.is_ascii()
                && let Some(left) = table.ascii_weight(left as u8)
                && let Some(right) = table.ascii_weight(right as u8)
            {
                return left == right;
            }
            !table.is_unlisted(left)
                && !table.is_unlisted(right)
                && table.weights(left).eq(table.weights(right))
        };
        left == right
            || match self {
                Rule::Bytes | Rule::TrimmedBytes | Rule::PaddedBytes => false,
                Rule::FoldedAscii => left.eq_ignore_ascii_case(&right),
                Rule::Padded(table) => agrees(table),
                Rule::Levels(tables) => tables.iter().all(|table| agrees(table)),
            }
    }
}

/// SQLite's `NOCASE` reads no further than a NUL. After that only the length counts.
fn folded(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().scan(false, |has_ended, byte| {
        *has_ended |= byte == 0;
        Some(if *has_ended { 0 } else { byte.to_ascii_lowercase() })
    })
}

fn bytes(text: &str) -> impl Iterator<Item = u16> {
    text.bytes().map(u16::from)
}

fn weights(table: &Table, text: &str) -> impl Iterator<Item = u16> {
    text.chars().flat_map(|character| table.weights(character))
}

fn space_weight(table: &Table) -> u16 {
    table.ascii_weight(b' ').unwrap_or(SPACE)
}

/// How many bytes both texts start with.
fn shared_bytes(left: &[u8], right: &[u8]) -> usize {
    let words = iter::zip(left.as_chunks::<8>().0, right.as_chunks::<8>().0);
    let shared = 8 * words.take_while(|(a, b)| a == b).count();
    shared + iter::zip(&left[shared..], &right[shared..]).take_while(|(a, b)| a == b).count()
}

/// Like [`shared_bytes`], but only of whole characters.
fn shared_length(left: &str, right: &str) -> usize {
    left.floor_char_boundary(shared_bytes(left.as_bytes(), right.as_bytes()))
}

fn compare_weights(table: &Table, left: &str, right: &str, pads: bool) -> Ordering {
    let mut at = shared_length(left, right);
    let weight = |text: &str, at: usize| table.ascii_weight(*text.as_bytes().get(at)?);
    while let (Some(left), Some(right)) = (weight(left, at), weight(right, at)) {
        if left != right {
            return left.cmp(&right);
        }
        at += 1;
    }
    let left = weights(table, &left[at..]);
    let right = weights(table, &right[at..]);
    if pads { compare_padded(left, right, space_weight(table)) } else { left.cmp(right) }
}

fn compare_padded<I: Iterator<Item = u16>>(mut left: I, mut right: I, space: u16) -> Ordering {
    loop {
        let order = match (left.next(), right.next()) {
            (None, None) => return Ordering::Equal,
            (left, right) => left.unwrap_or(space).cmp(&right.unwrap_or(space)),
        };
        if order.is_ne() {
            return order;
        }
    }
}

/// A key cannot hold endless padding. So each space is followed by a byte that says whether the next other
/// weight is lower (0) or higher (2), and the padding is one space followed by 1.
fn padded_key(weights: &mut dyn Iterator<Item = u16>, space: u16) -> Vec<u8> {
    let [high, low] = space.to_be_bytes();
    let mut key = Vec::new();
    let mut spaces = 0;
    for weight in weights {
        if weight == space {
            spaces += 1;
            continue;
        }
        let marked = [high, low, if weight < space { 0 } else { 2 }];
        key.extend(iter::repeat_n(marked, std::mem::take(&mut spaces)).flatten());
        key.extend(weight.to_be_bytes());
    }
    key.extend([high, low, 1]);
    key
}
