//! Who a client has proved to be, and what that allows.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Engine;
use super::error::{Code, Result, SqlError};
use super::schema::ObjectKind;
use super::syntax::quote_name;
use crate::accounts::{Account, AccountName, Credential, Grants, Keys, Privileges, Proof};
use crate::store::Settings;

#[derive(Clone)]
pub(crate) struct Login {
    pub account: AccountName,
    pub peer: SocketAddr,
    keys: Keys,
    /// The account's settings in the log at the time when `grants` was read, used to detect a change.
    values: [Option<String>; 2],
    /// The credential that the client proved. It becomes `None` for good once that account is gone, even if
    /// another account now has its name.
    credential: Option<Credential>,
    grants: Arc<Grants>,
}

impl Login {
    pub(super) fn new(
        name: AccountName,
        account: Account,
        settings: &Settings,
        peer: SocketAddr,
    ) -> Login {
        let keys = name.keys();
        Login {
            account: name,
            peer,
            values: keys.values(settings).map(|value| value.map(str::to_owned)),
            keys,
            grants: Arc::new(account.grants()),
            credential: Some(account.credential),
        }
    }

    pub fn grants(&self) -> &Grants {
        &self.grants
    }

    /// Whether the account that has this login's name is still the one that was proved.
    pub(super) fn is_current(&self) -> bool {
        self.credential.is_some()
    }

    /// Takes over the account's new credential if the account is this login's own, so that a session stays
    /// logged in when it changes its own password.
    pub(super) fn adopt(&mut self, name: &AccountName, account: &Account) {
        if *name == self.account && self.is_current() {
            self.credential = Some(account.credential.clone());
        }
    }

    /// Whether this login may use the connection slot that is reserved beyond `listener.max_connections`.
    pub fn is_operator(&self) -> bool {
        self.grants.allow(Privileges::SUPER, None)
    }

    /// Requires all of `privileges` on `database` itself, or on the server if `database` is `None`.
    pub(super) fn require(&self, privileges: Privileges, database: Option<&str>) -> Result<()> {
        if self.grants.allow(privileges, database) {
            return Ok(());
        }
        let code = if database.is_some() { Code::DatabaseDenied } else { Code::RightNeeded };
        Err(self.denial(code, &(privileges - self.grants.held(database)).to_string(), database))
    }

    /// Requires all of `privileges` on the tables of a database. MySQL has a separate error code for that.
    pub(super) fn require_on_tables(&self, privileges: Privileges, database: &str) -> Result<()> {
        self.require(privileges, Some(database))
            .map_err(|error| SqlError { code: Code::TableDenied, ..error })
    }

    /// Requires at least one of `privileges` on the tables of a database.
    pub(super) fn require_one_of(&self, privileges: Privileges, database: &str) -> Result<()> {
        if self.grants.held(Some(database)).intersects(privileges) {
            return Ok(());
        }
        Err(self.denial(Code::TableDenied, &format!("one of {privileges}"), Some(database)))
    }

    /// Requires the privilege that is needed to write points.
    pub fn require_insert(&self, database: &str) -> Result<()> {
        self.require_on_tables(Privileges::INSERT, database)
    }

    /// Requires any privilege at all on `database`, which lets the account see what the database contains.
    pub(super) fn require_any(&self, database: &str) -> Result<()> {
        if self.grants.reveal(database) {
            return Ok(());
        }
        Err(self.denial(Code::DatabaseDenied, "a privilege", Some(database)))
    }

    /// Requires the right to see how an object is defined, in a database that the account may look at.
    pub(super) fn require_definition(&self, kind: ObjectKind, database: &str) -> Result<()> {
        let needed = match kind {
            ObjectKind::View => Privileges::SELECT | Privileges::SHOW_VIEW,
            ObjectKind::Trigger => Privileges::TRIGGER,
            ObjectKind::Table | ObjectKind::Index => return Ok(()),
        };
        let rights = [Privileges::READ, Privileges::WRITE, Privileges::SCHEMA];
        if rights.into_iter().any(|right| self.grants().has_format_1_right(right, database)) {
            return Ok(());
        }
        self.require_on_tables(needed, database)
    }

    /// Requires the right to see or kill a session of `user`. An account has that for its own user, and needs
    /// `privilege` for any other.
    pub(super) fn require_over_session(
        &self,
        user: Option<&str>,
        privilege: Privileges,
    ) -> Result<()> {
        if self.is_current() && user == Some(&self.account.user) {
            return Ok(());
        }
        self.require(privilege, None)
    }

    fn denial(&self, code: Code, needed: &str, database: Option<&str>) -> SqlError {
        let reason = if self.is_current() {
            format!("this needs {needed} ON {}.*", database.map_or("*".to_owned(), quote_name))
        } else {
            "the account was dropped, replaced or given its first password after this session \
             logged in; log in again"
                .to_owned()
        };
        let AccountName { user, host } = &self.account;
        code.error(format!("Access denied for user '{user}'@'{host}': {reason}"))
    }
}

impl Engine {
    /// Brings a login's privileges up to date, so that a `REVOKE` holds from the next statement on.
    pub(super) fn refresh(&self, login: &mut Login) {
        let latest = self.store.latest();
        if login.keys.values(latest.settings()) == login.values.each_ref().map(Option::as_deref) {
            return;
        }
        let Some(proved) = login.credential.take() else { return };
        // Each node salts the root password from the environment for itself, until it hears from the others.
        // So two different credentials may stand for that same password.
        let is_first_password = |credential: &Credential| {
            let both = credential.password.as_ref().zip(self.first_password.as_ref());
            both.is_some_and(|(stored, first)| stored.accepts(Proof::Clear(&first.clear.0)))
        };
        let is_same = |Account { credential, .. }: &Account| {
            credential.succeeds(&proved)
                || login.account.is_root()
                    && is_first_password(&proved)
                    && is_first_password(credential)
        };
        match self.accounts(latest.settings()).get(&login.account).filter(is_same) {
            Some(account) => {
                *login = Login::new(login.account.clone(), account, latest.settings(), login.peer);
            }
            None => login.grants = Arc::default(),
        }
    }
}
