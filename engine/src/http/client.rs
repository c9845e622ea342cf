//! Finds out which account makes a request to `/write` or `/query`.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, ORIGIN, REFERER};
use hyper::http::uri::Authority;

use super::exchange::{Exchange, HttpError};
use crate::accounts::Proof;
use crate::host::Address;
use crate::sql::Login;

fn unauthorized(reason: impl std::fmt::Display) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, reason)
}

/// Whether the value of a `Host` header names this machine, whatever any resolver says.
fn is_loopback(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        Address { host: authority.host().trim_matches(['[', ']']).to_owned(), port: 0 }
            .is_loopback()
    })
}

impl Exchange<'_> {
    pub(super) fn authorization(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header(AUTHORIZATION.as_str())?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
    }

    /// Refuses a request that a web page may have sent. Without a password, coming from loopback is the only
    /// proof of identity, and any web page can make a browser on this machine send a request. If the page's
    /// own host name resolves to loopback, the page can read the answer too, and only the `Host` header
    /// reveals it.
    pub(super) fn refuse_web_pages(&self) -> Result<(), HttpError> {
        let headers = self.request.headers();
        let reason = if headers.contains_key(ORIGIN)
            || headers.contains_key(REFERER)
            || self.header("sec-fetch-site").is_some_and(|site| site != "none")
        {
            "a request from a web page needs a password or a secret"
        } else if !self.header(HOST.as_str()).is_some_and(is_loopback) {
            "a request without a password or a secret needs a loopback Host, such as localhost or \
             127.0.0.1"
        } else {
            return Ok(());
        };
        Err(HttpError::new(StatusCode::FORBIDDEN, reason))
    }

    /// Logs in with `u` and `p` from the URL, with `Basic` authorization, or with `Token user:password`. A
    /// request with none of them logs in as `root`.
    pub async fn log_in(&self) -> Result<Login, HttpError> {
        if self.server.is_too_insecure {
            return Err(HttpError::new(
                StatusCode::FORBIDDEN,
                "listener.require_secure_transport is on, and this listener has no TLS; set \
                 http.tls_cert and http.tls_key, and connect with https",
            ));
        }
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
        let attempt = self.server.engine.begin_login(&user, self.client).await;
        // Influx clients send `root:root` unless they are told otherwise.
        let password = if attempt.needs_password() {
            password.as_bytes()
        } else {
            self.refuse_web_pages()?;
            b""
        };
        attempt.finish(Proof::Clear(password)).await.map_err(|error| unauthorized(error.message))
    }
}
