//! How a request to a route under `/internal` proves the cluster secret without sending it.
//!
//! Every refusal carries a challenge, which is valid for a few minutes. The client signs the challenge
//! together with everything that decides what its request does: the method, the target, some headers and the
//! body.

use std::time::Duration;

use hmac::{Hmac, Mac};
use hyper::StatusCode;
use hyper::header::{HeaderValue, WWW_AUTHENTICATE};
use sha2::{Digest, Sha256};

use super::Server;
use super::exchange::{Exchange, HttpError, Response};

const SCHEME: &str = "HMAC";
const CHALLENGE_LIFE: Duration = Duration::from_secs(300);
const SIGNED_HEADERS: [&str; 3] =
    ["x-hyperbytedb-db", "x-hyperbytedb-rp", "x-hyperbytedb-precision"];

/// The value of `Authorization` for a request. `line` is its method and target, and `header` finds
/// a header by its name in lower case.
pub fn sign_request<'a>(
    secret: &[u8],
    challenge: &str,
    line: &str,
    header: impl Fn(&str) -> Option<&'a str>,
    body: &[u8],
) -> String {
    let body_hash = hash(body);
    format!(
        "{SCHEME} {challenge} {body_hash} {}",
        signature(secret, challenge, line, &header, &body_hash)
    )
}

fn hash(body: &[u8]) -> String {
    format!("{:x}", Sha256::digest(body))
}

fn signature<'a>(
    secret: &[u8],
    challenge: &str,
    line: &str,
    header: &impl Fn(&str) -> Option<&'a str>,
    body_hash: &str,
) -> String {
    let headers = SIGNED_HEADERS.map(|name| header(name).unwrap_or_default()).join("\n");
    let mac = Hmac::<Sha256>::new_from_slice(secret).expect("HMAC takes a key of any length");
    let signed = format!("{challenge}\n{line}\n{headers}\n{body_hash}\n");
    format!("{:x}", mac.chain_update(signed).finalize().into_bytes())
}

impl Server {
    /// Adds a challenge to the refusal of a request that must be signed.
    pub(super) fn challenge(&self, response: &mut Response) {
        let challenge =
            format!("{SCHEME} {:016x}-{}", self.process_nonce, self.host.now().0.as_secs());
        let value = HeaderValue::try_from(challenge).expect("it is plain ASCII");
        response.headers_mut().insert(WWW_AUTHENTICATE, value);
    }

    fn is_fresh(&self, challenge: &str) -> bool {
        let issued = challenge
            .strip_prefix(&format!("{:016x}-", self.process_nonce))
            .and_then(|it| it.parse().ok());
        let age =
            issued.and_then(|seconds| self.host.now().0.checked_sub(Duration::from_secs(seconds)));
        age.is_some_and(|age| age <= CHALLENGE_LIFE)
    }
}

impl Exchange<'_> {
    /// The three parts of the `Authorization` header: the challenge, the hash of the body and the signature.
    fn signed_with(&self) -> Option<[&str; 3]> {
        self.authorization(SCHEME)?.split(' ').collect::<Vec<_>>().try_into().ok()
    }

    /// Refuses a request unless it is signed with the cluster secret or, if there is no secret, comes from
    /// where a peer may. The body is checked against its signed hash later, when it is read.
    pub async fn require_member(&self) -> Result<(), HttpError> {
        let replication = self.server.replication();
        let Some(secrets) = replication.member_secrets() else {
            self.refuse_web_pages()?;
            let checked = replication.check_takes_peer(self.client).await;
            return checked.map_err(|reason| HttpError::new(StatusCode::FORBIDDEN, reason));
        };
        let line = format!("{} {}", self.request.method(), self.request.uri());
        let is_signed = self.signed_with().is_some_and(|[challenge, body_hash, given]| {
            let mut expected = secrets.iter().map(|secret| {
                signature(&secret.0, challenge, &line, &|name| self.header(name), body_hash)
            });
            self.server.is_fresh(challenge)
                && expected
                    .any(|it| subtle::ConstantTimeEq::ct_eq(it.as_bytes(), given.as_bytes()).into())
        });
        if is_signed {
            return Ok(());
        }
        let reason = "this route needs a request that is signed with the cluster secret, over the \
                      challenge in WWW-Authenticate";
        Err(HttpError::new(StatusCode::UNAUTHORIZED, reason))
    }

    pub(super) fn check_signed_body(&self, body: &[u8]) -> Result<(), HttpError> {
        match self.signed_with() {
            Some([_, signed, _]) if signed != hash(body) => Err(HttpError::new(
                StatusCode::UNAUTHORIZED,
                "the body is not the one that was signed",
            )),
            _ => Ok(()),
        }
    }
}
