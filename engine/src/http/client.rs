//! Which account is asking, for `/write` and `/query`.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, ORIGIN};

use super::exchange::{Exchange, Refusal};
use crate::sql::Login;

fn unauthorized(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, reason)
}

impl Exchange<'_> {
    pub(super) fn authorization(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header(AUTHORIZATION.as_str())?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
    }

    /// Without a password, being on loopback is the only proof, and any web page can have the
    /// browser on this machine send a request.
    pub(super) fn refuse_web_pages(&self) -> Result<(), Refusal> {
        if self.header(ORIGIN.as_str()).is_some()
            || self.header("sec-fetch-site").is_some_and(|site| site != "none")
        {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                "a request from a web page needs a password or a secret",
            ));
        }
        Ok(())
    }

    /// By `u` and `p` in the URL, `Basic`, or `Token user:password`; with none of them, as `root`.
    pub async fn log_in(&self) -> Result<Login, Refusal> {
        let joined = match self.authorization("Basic") {
            Some(encoded) => {
                let decoded = BASE64_STANDARD
                    .decode(encoded)
                    .ok()
                    .and_then(|bytes| String::from_utf8(bytes).ok());
                decoded
                    .ok_or_else(|| unauthorized("the Basic credentials are not UTF-8 in base64"))?
            }
            None => self.authorization("Token").unwrap_or("root").to_owned(),
        };
        let (user, password) = match self.parameter("u") {
            Some(user) => (user, self.parameter("p").unwrap_or_default()),
            None => {
                let (user, password) = joined.split_once(':').unwrap_or((&joined, ""));
                (user.to_owned(), password.to_owned())
            }
        };
        let engine = &self.server.engine;
        // Influx clients send `root:root` unless they are told otherwise.
        let needs_password = engine.needs_password(&user, self.client).await;
        if !needs_password {
            self.refuse_web_pages()?;
        }
        let proof =
            crate::accounts::Proof::Clear(if needs_password { password.as_bytes() } else { b"" });
        engine.log_in(&user, proof, self.client).await.map_err(|error| unauthorized(error.message))
    }
}
