//! Hashes and checksums of a string's bytes.

use md5::{Digest as _, Md5};
use sha1::Sha1;
use sha2::{Digest as _, Sha224, Sha256, Sha384, Sha512};

use super::result;
use super::string::{ascii, bad_parameters, integer};
use crate::sql::builtins::{Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{DataType, Datum};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["md5"], 1..=1, |it| result::text(it, 32), md5),
    Function::scalar(&["sha1", "sha"], 1..=1, |it| result::text(it, 40), sha1),
    Function::scalar(&["sha2"], 2..=2, |it| result::text(it, 128), sha2).with_numbers(|at| at == 1),
    Function::scalar(&["crc32"], 1..=1, |it| result::total(it, DataType::UNSIGNED), crc32),
];

fn md5<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(ascii(call, hex::encode(Md5::digest(call.arguments[0].bytes(call.environment)?))))
}

fn sha1<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(ascii(call, hex::encode(Sha1::digest(call.arguments[0].bytes(call.environment)?))))
}

fn sha2<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let message = call.arguments[0].bytes(call.environment)?;
    let digest = match integer(call, 1)? {
        224 => hex::encode(Sha224::digest(message)),
        0 | 256 => hex::encode(Sha256::digest(message)),
        384 => hex::encode(Sha384::digest(message)),
        512 => hex::encode(Sha512::digest(message)),
        _ => {
            call.environment.warn(bad_parameters("sha2"));
            return Ok(Datum::Null);
        }
    };
    Ok(ascii(call, digest))
}

fn crc32<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Integer(crc_fast::crc32_iso_hdlc(&call.arguments[0].bytes(call.environment)?).into()))
}
