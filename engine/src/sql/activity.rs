//! What a session is doing, as other sessions may see it.

use super::Login;
use crate::host::Instant;

/// A row of `SHOW PROCESSLIST`.
#[derive(Clone)]
pub(super) struct Activity {
    pub login: Login,
    pub database: Option<String>,
    /// The start of the running statement; empty between statements.
    pub statement: Vec<u8>,
    pub since: Instant,
}
