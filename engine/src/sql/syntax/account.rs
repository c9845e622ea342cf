//! The statements about accounts.

use std::fmt;

use super::cursor::Cursor;
use super::lexer::Kind;
use crate::accounts::{AccountName, Method, PASSWORD_BYTES_MAX, Password, Privileges};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Value;

const REVOKE_EVERYTHING: &[&str] = &[
    "ALL FROM",
    "ALL PRIVILEGES FROM",
    "ALL , GRANT OPTION FROM",
    "ALL PRIVILEGES , GRANT OPTION FROM",
];

/// An account as a statement names it. `None` is `CURRENT_USER`.
pub(in crate::sql) type Named = Option<AccountName>;

#[derive(Clone)]
pub(in crate::sql) struct AccountChange {
    /// Carried out together or not at all.
    pub edits: Vec<(Named, Edit)>,
    /// `IF EXISTS` or `IF NOT EXISTS`.
    pub is_lenient: bool,
}

#[derive(Clone)]
pub(in crate::sql) enum Edit {
    Create(NewPassword),
    SetPassword(NewPassword),
    Drop,
    Grant { level: GrantLevel, privileges: Privileges },
    Revoke { level: GrantLevel, privileges: Privileges },
    RevokeAll,
}

/// What follows the `ON` of `GRANT` or `REVOKE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::sql) enum GrantLevel {
    /// `*.*`.
    Global,
    /// `name.*`, or with `None` a bare `*`, which is the current database.
    Database(Option<String>),
}

#[derive(Clone)]
pub(in crate::sql) enum NewPassword {
    /// An empty one is no password.
    Clear {
        text: String,
        method: Option<Method>,
    },
    Hashed(Password),
}

/// Leaves out the edits, which may hold passwords.
impl fmt::Debug for AccountChange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("AccountChange").finish_non_exhaustive()
    }
}

impl NewPassword {
    const NONE: NewPassword = NewPassword::Clear { text: String::new(), method: None };

    pub fn is_empty(&self) -> bool {
        matches!(self, NewPassword::Clear { text, .. } if text.is_empty())
    }
}

impl Cursor<'_> {
    pub(super) fn account_change(&mut self) -> Result<Option<AccountChange>> {
        self.refuse_any(&["RENAME USER", "CREATE ROLE", "DROP ROLE", "SET ROLE"])?;
        let starts = ["CREATE USER", "ALTER USER", "DROP USER", "SET PASSWORD", "GRANT", "REVOKE"];
        let Some(start) = self.eat_any(&starts) else { return Ok(None) };
        let is_lenient =
            self.eat(if start == "CREATE USER" { "IF NOT EXISTS" } else { "IF EXISTS" });
        let edits = match start {
            "CREATE USER" => self.list(|this| {
                let name = this.account_name()?;
                let password =
                    if this.eat("IDENTIFIED") { this.identification()? } else { NewPassword::NONE };
                Ok((name, Edit::Create(password)))
            })?,
            "ALTER USER" => self.list(|this| {
                let name = this.account_name()?;
                this.expect("IDENTIFIED")?;
                Ok((name, Edit::SetPassword(this.identification()?)))
            })?,
            "DROP USER" => self.list(|this| Ok((this.account_name()?, Edit::Drop)))?,
            "SET PASSWORD" => {
                let name = if self.eat("FOR") { self.account_name()? } else { None };
                self.expect("=")?;
                let is_call = self.eat("PASSWORD (");
                let password = self.password(None)?;
                if is_call {
                    self.expect(")")?;
                }
                vec![(name, Edit::SetPassword(password))]
            }
            _ => self.grant_or_revoke(start == "GRANT")?,
        };
        self.refuse_any(&["IDENTIFIED", "REQUIRE", "WITH", "PASSWORD", "ACCOUNT", "DEFAULT ROLE"])?;
        Ok(Some(AccountChange { edits, is_lenient }))
    }

    pub(super) fn account_name(&mut self) -> Result<Named> {
        if self.eat_any(&["CURRENT_USER ( )", "CURRENT_USER", "USER ( )"]).is_some() {
            return Ok(None);
        }
        let user = self.name()?;
        let host =
            if self.kind(0) == Some(Kind::UserVariable) { self.variable() } else { "%".into() };
        AccountName::new(&user, &host).map(Some).map_err(|reason| Code::AccountFailed.error(reason))
    }

    /// What follows `IDENTIFIED`.
    fn identification(&mut self) -> Result<NewPassword> {
        let mut method = None;
        if self.eat_any(&["WITH", "VIA"]).is_some() {
            let name = self.name()?;
            let unknown = || SqlError::unsupported(format!("the login method {name}"));
            method = Some(Method::named(name.as_bytes()).ok_or_else(unknown)?);
        }
        if self.expect_any(&["BY PASSWORD", "BY", "AS", "USING"])? == "BY" {
            return self.password(method);
        }
        // MySQL prints a salted hash in hexadecimal, since its salt is not printable.
        let hash = match self.literal()? {
            Some(Value::Text(text)) => Password::from_hash(&text),
            Some(Value::Blob(bytes)) => str::from_utf8(&bytes).ok().and_then(Password::from_hash),
            _ => None,
        };
        let hash = hash.filter(|hash| method.is_none_or(|method| hash.methods() == [method]));
        hash.map(NewPassword::Hashed).ok_or_else(|| {
            Code::AccountFailed.error(
                "that is not the hash of a mysql_native_password, which starts with *, or of a \
                 caching_sha2_password, which starts with $A$005$",
            )
        })
    }

    fn password(&mut self, method: Option<Method>) -> Result<NewPassword> {
        if !self.is_string() {
            return Err(self.expected("a password in quotes"));
        }
        let text = self.string()?;
        if text.len() > PASSWORD_BYTES_MAX {
            let limit = format!("a password has at most {PASSWORD_BYTES_MAX} bytes");
            return Err(Code::AccountFailed.error(limit));
        }
        Ok(NewPassword::Clear { text, method })
    }

    fn grant_or_revoke(&mut self, grants: bool) -> Result<Vec<(Named, Edit)>> {
        if !grants && self.eat_any(REVOKE_EVERYTHING).is_some() {
            return self.list(|this| Ok((this.account_name()?, Edit::RevokeAll)));
        }
        let names = self.list(Cursor::privilege_name)?;
        self.expect("ON")?;
        let level = self.grant_level()?;
        self.expect(if grants { "TO" } else { "FROM" })?;
        let accounts = self.list(Cursor::account_name)?;

        // Which privileges a set has depends only on whether it is for a database.
        let scope = (level != GrantLevel::Global).then_some("");
        let mut privileges: Privileges =
            names.iter().filter_map(|name| Privileges::named(name, scope)).collect();
        if grants && self.eat("WITH GRANT OPTION") {
            privileges |= Privileges::GRANT_OPTION;
        }
        let global = privileges - Privileges::admin(scope);
        if !global.is_empty() {
            return Err(Code::GlobalPrivilege.error(format!(
                "Incorrect usage of DB GRANT and GLOBAL PRIVILEGES: {global} can only be ON *.*"
            )));
        }
        let edit = if grants {
            Edit::Grant { level, privileges }
        } else {
            Edit::Revoke { level, privileges }
        };
        Ok(accounts.into_iter().map(|account| (account, edit.clone())).collect())
    }

    /// The name of a privilege or of a set of them, in capitals.
    fn privilege_name(&mut self) -> Result<String> {
        let start = self.at;
        let mut words = Vec::new();
        while let Some(word) = self.keyword().filter(|_| !self.is_any(&["ON", "TO", "FROM"])) {
            words.push(word);
            self.skip();
        }
        let (name, rest) = (words.join(" "), self.skip_until(&[",", "ON", "TO", "FROM"]));
        if rest.is_empty() && Privileges::named(&name, None).is_some() {
            return Ok(name);
        }
        let typed: String =
            String::from_utf8_lossy(self.typed(start..rest.end)).chars().take(80).collect();
        Err(SqlError::unsupported(format!(
            "the privilege '{typed}'; there are {}, and the sets READ, WRITE, ALL and ADMIN",
            Privileges::all()
        )))
    }

    fn grant_level(&mut self) -> Result<GrantLevel> {
        if self.eat("* . *") {
            return Ok(GrantLevel::Global);
        } else if self.eat("*") {
            return Ok(GrantLevel::Database(None));
        }
        // MySQL takes the name for a pattern, so scripts escape its underscores.
        let name = self.name()?.replace(r"\_", "_");
        if !self.eat(". *") || name.contains('%') {
            return Err(SqlError::unsupported(
                "rights on a table or a pattern; grant them on *.* or on one database, as name.*",
            ));
        }
        Ok(GrantLevel::Database(Some(name)))
    }
}
