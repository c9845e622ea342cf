//! The statements about accounts. A password is hashed as it is read, and kept no further.

use super::Context;
use super::cursor::Cursor;
use super::lexer::Kind;
use crate::accounts::{AccountName, Method, Password, Right};
use crate::sql::error::{Code, Result, SqlError};

/// Each of MySQL's privileges that means something here, and the right that it is part of.
/// Where one starts with another, the longer comes first.
const PRIVILEGES: &[(&str, Right)] = &[
    ("SELECT", Right::Read),
    ("READ", Right::Read),
    ("SHOW VIEW", Right::Read),
    ("LOCK TABLES", Right::Read),
    ("INSERT", Right::Write),
    ("UPDATE", Right::Write),
    ("DELETE", Right::Write),
    ("WRITE", Right::Write),
    ("CREATE USER", Right::Administer),
    ("GRANT OPTION", Right::Administer),
    ("SUPER", Right::Administer),
    ("ADMIN", Right::Administer),
    ("CREATE VIEW", Right::Schema),
    ("CREATE", Right::Schema),
    ("ALTER", Right::Schema),
    ("DROP", Right::Schema),
    ("INDEX", Right::Schema),
    ("TRIGGER", Right::Schema),
    ("REFERENCES", Right::Schema),
];
/// The privileges that come only together.
const BUNDLES: [[&str; 3]; 2] = [["INSERT", "UPDATE", "DELETE"], ["CREATE", "ALTER", "DROP"]];

/// An account as a statement names it. `None` is `CURRENT_USER`.
pub(in crate::sql) type Named = Option<AccountName>;

pub(in crate::sql) struct AccountChange {
    /// Carried out together or not at all.
    pub edits: Vec<(Named, Edit)>,
    /// `IF EXISTS` or `IF NOT EXISTS`.
    pub is_lenient: bool,
    /// The statement names a part of a right, and affects all of it.
    pub warning: Option<String>,
}

#[derive(Clone)]
pub(in crate::sql) enum Edit {
    Create(Option<Password>),
    SetPassword(Option<Password>),
    Drop,
    Grant { database: Option<String>, rights: Vec<Right> },
    Revoke { database: Option<String>, rights: Vec<Right> },
    RevokeAll,
}

impl Cursor<'_> {
    pub(super) fn account_change(&mut self, context: &Context) -> Result<Option<AccountChange>> {
        self.refuse_any(&["RENAME USER", "CREATE ROLE", "DROP ROLE", "SET ROLE"])?;
        let starts = ["CREATE USER", "ALTER USER", "DROP USER", "SET PASSWORD", "GRANT", "REVOKE"];
        let Some(start) = self.eat_any(&starts) else { return Ok(None) };
        let is_lenient =
            self.eat(if start == "CREATE USER" { "IF NOT EXISTS" } else { "IF EXISTS" });
        let mut warning = None;
        let edits = match start {
            "CREATE USER" => self.list(|this| {
                let name = this.account_name()?;
                let password = if this.eat("IDENTIFIED") { this.identification()? } else { None };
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
            _ => self.grant_or_revoke(start == "GRANT", context, &mut warning)?,
        };
        self.refuse_any(&["IDENTIFIED", "REQUIRE", "WITH", "PASSWORD", "ACCOUNT", "DEFAULT ROLE"])?;
        Ok(Some(AccountChange { edits, is_lenient, warning }))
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
    fn identification(&mut self) -> Result<Option<Password>> {
        let mut method = None;
        if self.eat_any(&["WITH", "VIA"]).is_some() {
            let name = self.name()?;
            let unknown = || SqlError::unsupported(format!("the login method {name}"));
            method = Some(Method::named(name.as_bytes()).ok_or_else(unknown)?);
        }
        if self.expect_any(&["BY PASSWORD", "BY", "AS", "USING"])? == "BY" {
            return self.password(method);
        }
        let hash = Password::from_native_hash(&self.string()?);
        hash.filter(|_| method != Some(Method::CachingSha2)).map(Some).ok_or_else(|| {
            Code::AccountFailed.error("only the hash of a mysql_native_password can be given")
        })
    }

    fn password(&mut self, only: Option<Method>) -> Result<Option<Password>> {
        if !self.is_string() {
            return Err(self.expected("a password in quotes"));
        }
        Ok(Password::new(self.string()?.as_bytes(), only))
    }

    fn grant_or_revoke(
        &mut self,
        grants: bool,
        context: &Context,
        warning: &mut Option<String>,
    ) -> Result<Vec<(Named, Edit)>> {
        let named = self.list(Cursor::privilege)?;
        let has = |name| named.contains(&name);
        if !grants && has("ALL") && self.eat("FROM") {
            return self.list(|this| Ok((this.account_name()?, Edit::RevokeAll)));
        }
        self.expect("ON")?;
        let database = self.granted_database(context)?;
        self.expect(if grants { "TO" } else { "FROM" })?;
        let accounts = self.list(Cursor::account_name)?;

        let mut rights: Vec<_> = PRIVILEGES.iter().filter(|it| has(it.0)).map(|it| it.1).collect();
        let is_part = |&(right, bundle): &(Right, [&'static str; 3])| {
            rights.contains(&right)
                && !bundle.into_iter().all(has)
                && !(right == Right::Write && has("WRITE"))
        };
        let part = [Right::Write, Right::Schema].into_iter().zip(BUNDLES).find(is_part);
        *warning = part.map(|(_, bundle)| {
            format!("{} are one right here, so this affects all of them", bundle.join(", "))
        });
        if has("ALL") {
            rights.extend([Right::Read, Right::Write, Right::Schema]);
        }
        // `ALL` on every database has always included control of the server.
        if has("ALL") && (database.is_none() || !grants) || grants && self.eat("WITH GRANT OPTION")
        {
            self.eat("WITH GRANT OPTION");
            rights.push(Right::Administer);
        }
        let edit = if grants {
            Edit::Grant { database, rights }
        } else {
            Edit::Revoke { database, rights }
        };
        Ok(accounts.into_iter().map(|account| (account, edit.clone())).collect())
    }

    fn privilege(&mut self) -> Result<&'static str> {
        if self.eat_any(&["ALL PRIVILEGES", "ALL"]).is_some() {
            return Ok("ALL");
        }
        let start = self.at;
        let known = PRIVILEGES.iter().map(|it| it.0).chain(["USAGE"]).find(|name| self.eat(name));
        let rest = self.skip_until(&[",", "ON", "TO", "FROM"]);
        known.filter(|_| rest.is_empty()).ok_or_else(|| {
            let name = String::from_utf8_lossy(self.typed(start..rest.end));
            SqlError::unsupported(format!(
                "the privilege '{name}'; there are SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER, \
                 DROP, ADMIN and ALL"
            ))
        })
    }

    /// `None` for `*.*`.
    fn granted_database(&mut self, context: &Context) -> Result<Option<String>> {
        if self.eat("* . *") {
            return Ok(None);
        } else if self.eat("*") {
            return context.database_or_current(None).map(Some);
        }
        // MySQL takes the name for a pattern, so scripts escape its underscores.
        let name = self.name()?.replace(r"\_", "_");
        if !self.eat(". *") || name.contains('%') {
            return Err(SqlError::unsupported(
                "rights on a table or a pattern; grant them on *.* or on one database, as name.*",
            ));
        }
        Ok(Some(name))
    }
}
