//! The functions of strings, whether text or bytes.

mod address;
mod assemble;
mod encoding;
mod fulltext;
mod hash;
mod letters;
mod like;
mod regexp;
mod result;
mod search;
mod slice;
mod string;
mod uuid;

use super::{Function, MANY};
use crate::sql::error::SqlError;

pub(super) const ALL: &[&[Function]] = &[
    address::FUNCTIONS,
    assemble::FUNCTIONS,
    encoding::FUNCTIONS,
    fulltext::FUNCTIONS,
    hash::FUNCTIONS,
    letters::FUNCTIONS,
    like::FUNCTIONS,
    regexp::FUNCTIONS,
    search::FUNCTIONS,
    slice::FUNCTIONS,
    uuid::FUNCTIONS,
    REFUSED,
];

macro_rules! refused {
    ($($name:literal)+) => {
        &[$(Function::scalar(&[$name], 0..=MANY, |_| Err(refusal($name)), |_| Err(refusal($name)))),+]
    };
}

const REFUSED: &[Function] = refused!(
    "aes_decrypt" "aes_encrypt" "compress" "extractvalue" "load_file" "statement_digest"
    "statement_digest_text" "uncompress" "uncompressed_length" "updatexml" "uuid_short"
    "validate_password_strength" "weight_string" "benchmark" "format_bytes" "format_pico_time"
    "name_const" "point" "linestring" "polygon" "st_astext" "st_contains" "st_distance"
    "st_distance_sphere" "st_geomfromtext" "st_x" "st_y"
);

fn refusal(name: &str) -> SqlError {
    SqlError::unsupported(format!("the function {}", name.to_ascii_uppercase()))
}
