//! Hashes of passwords, and the proofs that clients give for them.
//!
//! Both of MySQL's authentication methods have a fast challenge-response proof of the same form. The server
//! knows `H(H(password))`. The client sends `H(password)`, masked with a hash of `H(H(password))` and the
//! challenge. The server removes the mask, hashes once more, and compares.
//!
//! Guesses can be tested against `H(H(password))` very quickly, so `caching_sha2_password` keeps it
//! only in memory. What it stores is salted and slow, and can be checked only against the password
//! itself, which a client sends once after each start of the server.

use serde::{Deserialize, Serialize};
use sha1::{Digest as _, Sha1};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;

use super::sha_crypt;

/// As in MySQL. A longer one would take long to hash.
pub(crate) const PASSWORD_BYTES_MAX: usize = 256;
/// MySQL's name for SHA-256-crypt with 5000 rounds. The salt and the digest follow.
const SALTED_PREFIX: &str = "$A$005$";
const SALT_BYTES: usize = 20;
const DIGEST_BYTES: usize = 43;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr)]
#[strum(ascii_case_insensitive)]
pub(crate) enum Method {
    #[strum(serialize = "caching_sha2_password")]
    CachingSha2,
    #[strum(serialize = "mysql_native_password")]
    Native,
}

impl Method {
    pub fn named(name: &[u8]) -> Option<Method> {
        str::from_utf8(name).ok()?.parse().ok()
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
    /// The password itself, as HTTP and the full exchange send it.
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
        // `caching_sha2_password` may send a single zero byte for an empty password.
        matches!(self, Proof::Clear([]) | Proof::Masked { answer: [] | [0], .. })
    }
}

/// `H(H(password))`, by one method's hash.
#[derive(Clone)]
pub(crate) struct FastHash {
    method: Method,
    hash: Vec<u8>,
}

impl FastHash {
    pub fn new(method: Method, password: &[u8]) -> FastHash {
        FastHash { method, hash: method.hash(&[&method.hash(&[password])]) }
    }

    pub fn accepts(&self, proof: Proof) -> bool {
        let FastHash { method, hash } = self;
        let fits = |hashed_once: Vec<u8>| bool::from(method.hash(&[&hashed_once]).ct_eq(hash));
        let (challenge, answer) = match proof {
            Proof::Clear(password) => return fits(method.hash(&[password])),
            Proof::Masked { method: used, .. } if used != *method => return false,
            Proof::Masked { challenge, answer, .. } => (challenge, answer),
        };
        let fits_under = |masked_by: &[&[u8]]| {
            let mask = method.hash(masked_by);
            fits(answer.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect())
        };
        match method {
            Method::Native => fits_under(&[challenge, hash]),
            // PyMySQL treats the NUL that ends the challenge on the wire as part of the challenge.
            Method::CachingSha2 => {
                fits_under(&[hash, challenge]) | fits_under(&[hash, challenge, b"\0"])
            }
        }
    }
}

/// What is stored of a password.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Password {
    /// As MySQL's `authentication_string`.
    CachingSha2(String),
    /// The [`FastHash`] in hexadecimal.
    Native(String),
    /// From format 1: the [`FastHash`] of each method that the account may use, in hexadecimal.
    Unsalted { caching_sha2: Option<String>, native: Option<String> },
}

impl Password {
    /// `None` for an empty password, which is no password. It takes some milliseconds.
    pub fn new(password: &[u8], method: Method, random: [u8; SALT_BYTES]) -> Option<Password> {
        (!password.is_empty()).then(|| match method {
            Method::CachingSha2 => {
                let salt = random.map(|byte| sha_crypt::ALPHABET[usize::from(byte % 64)]);
                let digest = sha_crypt::digest(password, &salt);
                Password::CachingSha2(format!("{SALTED_PREFIX}{}{digest}", salt.escape_ascii()))
            }
            Method::Native => Password::Native(hex::encode(FastHash::new(method, password).hash)),
        })
    }

    /// From the `authentication_string` that MySQL has for either method.
    pub fn from_hash(text: &str) -> Option<Password> {
        if let Some(digits) = text.strip_prefix('*') {
            return (digits.len() == 40 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
                .then(|| Password::Native(digits.to_ascii_lowercase()));
        }
        let (_, digest) = split_salted(text)?;
        (digest.len() == DIGEST_BYTES && digest.iter().all(|it| sha_crypt::ALPHABET.contains(it)))
            .then(|| Password::CachingSha2(text.to_owned()))
    }

    /// Stands in for the password of a user that does not exist, so that a refusal takes the same
    /// steps and as long. No password fits it.
    pub fn decoy() -> Password {
        Password::CachingSha2(format!("{SALTED_PREFIX}{}", "!".repeat(SALT_BYTES + DIGEST_BYTES)))
    }

    /// The methods that it has a hash for, the stronger first.
    pub fn methods(&self) -> Vec<Method> {
        if let Password::CachingSha2(_) = self {
            return vec![Method::CachingSha2];
        }
        let has_hash = |method: &Method| self.fast_hash(*method).is_some();
        [Method::CachingSha2, Method::Native].into_iter().filter(has_hash).collect()
    }

    /// Whether the stored hash is salted, so that checking it needs the clear password and is slow.
    pub fn is_salted(&self) -> bool {
        matches!(self, Password::CachingSha2(_))
    }

    pub fn accepts(&self, proof: Proof) -> bool {
        match (self, proof) {
            (Password::CachingSha2(text), Proof::Clear(password)) => {
                password.len() <= PASSWORD_BYTES_MAX
                    && split_salted(text).is_some_and(|(salt, digest)| {
                        sha_crypt::digest(password, salt).as_bytes().ct_eq(digest).into()
                    })
            }
            _ => (self.methods().into_iter())
                .any(|method| self.fast_hash(method).is_some_and(|hash| hash.accepts(proof))),
        }
    }

    fn fast_hash(&self, method: Method) -> Option<FastHash> {
        let digits = match (self, method) {
            (Password::Native(digits), Method::Native) => digits,
            (Password::Unsalted { native, .. }, Method::Native) => native.as_ref()?,
            (Password::Unsalted { caching_sha2, .. }, _) => caching_sha2.as_ref()?,
            _ => return None,
        };
        Some(FastHash { method, hash: hex::decode(digits).ok()? })
    }
}

/// The salt and the digest.
fn split_salted(text: &str) -> Option<(&[u8], &[u8])> {
    text.strip_prefix(SALTED_PREFIX)?.as_bytes().split_at_checked(SALT_BYTES)
}

#[cfg(test)]
mod tests {
    use mysql_common::scramble::{scramble_native, scramble_sha256};

    use super::*;

    const CHALLENGE: &[u8] = b"twenty bytes of salt";

    fn accepts(hash: &FastHash, method: Method, password: &[u8]) -> bool {
        let answer = match method {
            Method::CachingSha2 => scramble_sha256(CHALLENGE, password).unwrap().to_vec(),
            Method::Native => scramble_native(CHALLENGE, password).unwrap().to_vec(),
        };
        hash.accepts(Proof::Masked { method, challenge: CHALLENGE, answer: &answer })
    }

    #[test]
    fn a_drivers_proof_is_accepted_only_for_the_right_password_and_method() {
        for (method, other) in
            [(Method::Native, Method::CachingSha2), (Method::CachingSha2, Method::Native)]
        {
            let hash = FastHash::new(method, b"sesame");
            assert!(accepts(&hash, method, b"sesame") && !accepts(&hash, method, b"barley"));
            assert!(!accepts(&hash, other, b"sesame"));
            assert!(!hash.accepts(Proof::Masked { method, challenge: CHALLENGE, answer: b"" }));
            let stored = Password::new(b"sesame", method, [7; 20]).unwrap();
            assert!(stored.accepts(Proof::Clear(b"sesame")) && !stored.accepts(Proof::Clear(b"")));
            assert_eq!(stored.methods(), [method]);
        }
    }

    #[test]
    fn one_password_has_another_hash_with_each_salt() {
        let [first, second] = [1, 2].map(|it| Password::new(b"p", Method::CachingSha2, [it; 20]));
        let digest = |password| match password {
            Some(Password::CachingSha2(text)) => split_salted(&text).unwrap().1.to_vec(),
            other => panic!("{other:?}"),
        };
        assert_ne!(digest(first), digest(second));
    }

    /// The salted ones were made by MySQL 8.4.
    #[test]
    fn a_hash_from_mysql_carries_over() {
        for (hash, password) in [
            ("*2470C0C06DEE42FD1618BB99005ADCA2EC9D1E19", "password"),
            (
                "$A$005$9\x19M%\x13'_O\x1cZm[{\x1b\x13q5\x03\x02 7Wmq5t8T6S.QzFet4W1otlpJEoFbKo6pRXqZ1ewSnM2",
                "sesame",
            ),
            (
                "$A$005$\x7f\x02\x07t!\x06-\x0el8+\x0aS!j5\x0b\x03>CLBHHFGWmBBo2iPdjvtsXE3vMcd6bMie7CZWSVcdAUY/",
                "a password that is longer than thirty-two bytes",
            ),
        ] {
            let stored = Password::from_hash(hash).unwrap();
            assert!(stored.accepts(Proof::Clear(password.as_bytes())), "{password}");
            assert!(!stored.accepts(Proof::Clear(b"barley")));
            assert_eq!(Password::from_hash(&hash[..hash.len() - 1]), None);
        }
    }
}
