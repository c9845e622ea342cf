//! The range of an index that holds every text with a given prefix.
//!
//! Such a text starts with the prefix's weights. Appending a very high character to the prefix would not bound
//! it, since the text may hold that character too. So a bound swaps the prefix's last character for one that
//! weighs a little more, or a little less.

use std::cmp::Ordering;
use std::iter;

use super::Collation;
use super::order::Rule;

/// How many code points to each side of a character are searched for the next in its alphabet.
const REACH: u32 = 48;

impl Collation {
    /// A text that is not above any text with this prefix.
    pub fn lower_bound(self, prefix: &str) -> Option<String> {
        match self.rule() {
            // With padding, `'a\t'` is below `'a'`, and `'a\t\t'` is lower still.
            rule @ (Rule::Padded(_) | Rule::PaddedBytes) => {
                step(rule, prefix, Ordering::Less).map(|below| below + "\u{FFFD}")
            }
            _ => Some(prefix.to_owned()),
        }
    }

    /// A text that is above every text with this prefix.
    pub fn upper_bound(self, prefix: &str) -> Option<String> {
        // SQLite's `NOCASE` would not see a change after a NUL.
        step(self.rule(), prefix.split('\0').next()?, Ordering::Greater)
    }
}

/// Changes the last character that has a neighbour on this side, and drops what follows it.
fn step(rule: Rule, prefix: &str, side: Ordering) -> Option<String> {
    prefix.char_indices().rev().find_map(|(at, character)| {
        Some(format!("{}{}", &prefix[..at], neighbour(rule, character, side)?))
    })
}

fn neighbour(rule: Rule, character: char, side: Ordering) -> Option<char> {
    let weights = |it| rule.primary_weights(it);
    let point = u32::from(character);
    let near = point.saturating_sub(REACH).max(0x100)..=point + REACH;
    // A space is left out, because `RTRIM` would drop it from the end of a bound.
    let candidates =
        (1..0x20).chain(0x21..0x100).chain(near).chain([0xFFFD]).filter_map(char::from_u32);
    let beyond = candidates.filter(|it| {
        let mut pairs = iter::zip(weights(*it), weights(character));
        pairs.find(|(other, own)| other != own).is_some_and(|(other, own)| other.cmp(&own) == side)
    });
    beyond
        .reduce(|nearest, it| if weights(nearest).cmp(weights(it)) == side { it } else { nearest })
}
