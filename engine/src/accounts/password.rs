//! Hashes of passwords, and the proofs that clients give for them.
//!
//! Both of MySQL's methods have one shape. The server keeps `H(H(password))`. The client sends
//! `H(password)` masked with a hash of that and a challenge; the server takes the mask off, hashes
//! once more, and compares. So neither the wire nor the log ever holds what a login needs.

use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    CachingSha2,
    Native,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Method::CachingSha2 => "caching_sha2_password",
            Method::Native => "mysql_native_password",
        }
    }

    pub fn named(name: &[u8]) -> Option<Method> {
        let is_named = |method: &Method| method.name().as_bytes().eq_ignore_ascii_case(name);
        [Method::CachingSha2, Method::Native].into_iter().find(is_named)
    }

    fn hash(self, parts: &[&[u8]]) -> Vec<u8> {
        match self {
            Method::CachingSha2 => Sha256::digest(parts.concat()).to_vec(),
            Method::Native => Sha1::digest(parts.concat()).to_vec(),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Proof<'a> {
    /// The password itself, as HTTP sends it.
    Clear(&'a [u8]),
    Masked {
        method: Method,
        challenge: &'a [u8],
        answer: &'a [u8],
    },
}

impl Proof<'_> {
    /// Whether the client says that it has no password.
    pub fn is_empty(self) -> bool {
        // `caching_sha2_password` has its own way to say so.
        matches!(self, Proof::Clear([]) | Proof::Masked { answer: [] | [0], .. })
    }
}

/// `H(H(password))` in hexadecimal, for each method that the account may use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Password {
    caching_sha2: Option<String>,
    native: Option<String>,
}

impl Password {
    /// `None` for an empty password, which is no password.
    pub fn new(password: &[u8], only: Option<Method>) -> Option<Password> {
        let hash = |method: Method| {
            let is_wanted = only.is_none_or(|only| only == method);
            is_wanted.then(|| hexadecimal(&method.hash(&[&method.hash(&[password])])))
        };
        let (caching_sha2, native) = (hash(Method::CachingSha2), hash(Method::Native));
        (!password.is_empty()).then_some(Password { caching_sha2, native })
    }

    /// From the `*` and 40 digits by which MySQL shows a `mysql_native_password`.
    pub fn from_native_hash(text: &str) -> Option<Password> {
        let digits = text.strip_prefix('*')?.to_ascii_lowercase();
        (digits.len() == 40 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
            .then_some(Password { caching_sha2: None, native: Some(digits) })
    }

    /// The methods that it has a hash for, the stronger first.
    pub fn methods(&self) -> impl Iterator<Item = Method> {
        [Method::CachingSha2, Method::Native].into_iter().filter(|&it| self.stored(it).is_some())
    }

    pub(super) fn accepts(&self, proof: Proof) -> bool {
        let method = match proof {
            Proof::Clear(_) => self.methods().next(),
            Proof::Masked { method, .. } => Some(method),
        };
        let Some((method, stored)) = method.and_then(|it| Some((it, self.stored(it)?))) else {
            return false;
        };
        let fits = |hashed_once: Vec<u8>| bool::from(method.hash(&[&hashed_once]).ct_eq(&stored));
        let (challenge, answer) = match proof {
            Proof::Clear(password) => return fits(method.hash(&[password])),
            Proof::Masked { challenge, answer, .. } => (challenge, answer),
        };
        let fits_under = |masked_by: &[&[u8]]| {
            fits(
                answer.iter().zip(method.hash(masked_by)).map(|(byte, mask)| byte ^ mask).collect(),
            )
        };
        match method {
            Method::Native => fits_under(&[challenge, &stored]),
            // PyMySQL takes the NUL that ends the challenge on the wire for a part of it.
            Method::CachingSha2 => {
                fits_under(&[&stored, challenge]) | fits_under(&[&stored, challenge, b"\0"])
            }
        }
    }

    fn stored(&self, method: Method) -> Option<Vec<u8>> {
        let digits = match method {
            Method::CachingSha2 => self.caching_sha2.as_ref()?,
            Method::Native => self.native.as_ref()?,
        };
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        (0..digits.len()).step_by(2).map(byte).collect()
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use mysql_common::scramble::{scramble_native, scramble_sha256};

    use super::*;

    const CHALLENGE: &[u8] = b"twenty bytes of salt";

    fn accepts(stored: &Password, method: Method, password: &[u8]) -> bool {
        let answer = match method {
            Method::CachingSha2 => scramble_sha256(CHALLENGE, password).unwrap().to_vec(),
            Method::Native => scramble_native(CHALLENGE, password).unwrap().to_vec(),
        };
        stored.accepts(Proof::Masked { method, challenge: CHALLENGE, answer: &answer })
    }

    #[test]
    fn a_drivers_proof_is_accepted_only_for_the_right_password_and_an_allowed_method() {
        let both = Password::new(b"sesame", None).unwrap();
        for (method, other) in
            [(Method::Native, Method::CachingSha2), (Method::CachingSha2, Method::Native)]
        {
            assert!(accepts(&both, method, b"sesame") && !accepts(&both, method, b"barley"));
            assert!(!both.accepts(Proof::Masked { method, challenge: CHALLENGE, answer: b"" }));
            let only = Password::new(b"sesame", Some(method)).unwrap();
            assert!(accepts(&only, method, b"sesame") && !accepts(&only, other, b"sesame"));
            assert!(only.accepts(Proof::Clear(b"sesame")) && !only.accepts(Proof::Clear(b"")));
        }
    }

    #[test]
    fn a_hash_from_mysql_carries_over() {
        let stored = Password::from_native_hash("*2470C0C06DEE42FD1618BB99005ADCA2EC9D1E19");
        assert!(accepts(&stored.unwrap(), Method::Native, b"password"));
    }
}
