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

pub(super) fn account_change(cursor: &mut Cursor) -> Result<Option<AccountChange>> {
    cursor.refuse_any(&["RENAME USER", "CREATE ROLE", "DROP ROLE", "SET ROLE"])?;
    let starts = ["CREATE USER", "ALTER USER", "DROP USER", "SET PASSWORD", "GRANT", "REVOKE"];
    let Some(start) = cursor.eat_any(&starts) else { return Ok(None) };
    let is_lenient = cursor.eat(if start == "CREATE USER" { "IF NOT EXISTS" } else { "IF EXISTS" });
    let edits = match start {
        "CREATE USER" => cursor.list(|cursor| {
            let name = account_name(cursor)?;
            let password =
                if cursor.eat("IDENTIFIED") { identification(cursor)? } else { NewPassword::NONE };
            Ok((name, Edit::Create(password)))
        })?,
        "ALTER USER" => cursor.list(|cursor| {
            let name = account_name(cursor)?;
            cursor.expect("IDENTIFIED")?;
            Ok((name, Edit::SetPassword(identification(cursor)?)))
        })?,
        "DROP USER" => cursor.list(|cursor| Ok((account_name(cursor)?, Edit::Drop)))?,
        "SET PASSWORD" => {
            let name = if cursor.eat("FOR") { account_name(cursor)? } else { None };
            cursor.expect("=")?;
            let is_call = cursor.eat("PASSWORD (");
            let password = password(cursor, None)?;
            if is_call {
                cursor.expect(")")?;
            }
            vec![(name, Edit::SetPassword(password))]
        }
        _ => grant_or_revoke(cursor, start == "GRANT")?,
    };
    cursor.refuse_any(&["IDENTIFIED", "REQUIRE", "WITH", "PASSWORD", "ACCOUNT", "DEFAULT ROLE"])?;
    Ok(Some(AccountChange { edits, is_lenient }))
}

pub(super) fn account_name(cursor: &mut Cursor) -> Result<Named> {
    if cursor.eat_any(&["CURRENT_USER ( )", "CURRENT_USER", "USER ( )"]).is_some() {
        return Ok(None);
    }
    let user = cursor.name()?;
    let host =
        if cursor.kind(0) == Some(Kind::UserVariable) { cursor.variable() } else { "%".into() };
    AccountName::new(&user, &host).map(Some).map_err(|reason| Code::AccountFailed.error(reason))
}

/// What follows `IDENTIFIED`.
fn identification(cursor: &mut Cursor) -> Result<NewPassword> {
    let mut method = None;
    if cursor.eat_any(&["WITH", "VIA"]).is_some() {
        let name = cursor.name()?;
        let unknown = || SqlError::unsupported(format!("the login method {name}"));
        method = Some(Method::named(name.as_bytes()).ok_or_else(unknown)?);
    }
    if cursor.expect_any(&["BY PASSWORD", "BY", "AS", "USING"])? == "BY" {
        return password(cursor, method);
    }
    // MySQL prints a salted hash in hexadecimal, since its salt is not printable.
    let hash = match cursor.literal()? {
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

fn password(cursor: &mut Cursor, method: Option<Method>) -> Result<NewPassword> {
    if !cursor.is_string() {
        return Err(cursor.expected("a password in quotes"));
    }
    let text = cursor.string()?;
    if text.len() > PASSWORD_BYTES_MAX {
        let limit = format!("a password has at most {PASSWORD_BYTES_MAX} bytes");
        return Err(Code::AccountFailed.error(limit));
    }
    Ok(NewPassword::Clear { text, method })
}

fn grant_or_revoke(cursor: &mut Cursor, grants: bool) -> Result<Vec<(Named, Edit)>> {
    if !grants && cursor.eat_any(REVOKE_EVERYTHING).is_some() {
        return cursor.list(|cursor| Ok((account_name(cursor)?, Edit::RevokeAll)));
    }
    let names = cursor.list(privilege_name)?;
    cursor.expect("ON")?;
    let level = grant_level(cursor)?;
    cursor.expect(if grants { "TO" } else { "FROM" })?;
    let accounts = cursor.list(account_name)?;

    // Which privileges a set has depends only on whether it is for a database.
    let scope = (level != GrantLevel::Global).then_some("");
    let mut privileges: Privileges =
        names.iter().filter_map(|name| Privileges::named(name, scope)).collect();
    if grants && cursor.eat("WITH GRANT OPTION") {
        privileges |= Privileges::GRANT_OPTION;
    }
    let global = privileges - Privileges::admin(scope);
    if !global.is_empty() {
        return Err(Code::GlobalPrivilege.error(format!(
            "Incorrect usage of DB GRANT and GLOBAL PRIVILEGES: {global} can only be ON *.*"
        )));
    }
    let edit =
        if grants { Edit::Grant { level, privileges } } else { Edit::Revoke { level, privileges } };
    Ok(accounts.into_iter().map(|account| (account, edit.clone())).collect())
}

/// The name of a privilege or of a set of them, in capitals.
fn privilege_name(cursor: &mut Cursor) -> Result<String> {
    let start = cursor.at;
    let mut words = Vec::new();
    while let Some(word) = cursor.keyword().filter(|_| !cursor.is_any(&["ON", "TO", "FROM"])) {
        words.push(word);
        cursor.skip();
    }
    let (name, rest) = (words.join(" "), cursor.skip_until(&[",", "ON", "TO", "FROM"]));
    if rest.is_empty() && Privileges::named(&name, None).is_some() {
        return Ok(name);
    }
    let typed: String =
        String::from_utf8_lossy(cursor.typed(start..rest.end)).chars().take(80).collect();
    Err(SqlError::unsupported(format!(
        "the privilege '{typed}'; there are {}, and the sets READ, WRITE, ALL and ADMIN",
        Privileges::all()
    )))
}

fn grant_level(cursor: &mut Cursor) -> Result<GrantLevel> {
    if cursor.eat("* . *") {
        return Ok(GrantLevel::Global);
    } else if cursor.eat("*") {
        return Ok(GrantLevel::Database(None));
    }
    // MySQL takes the name for a pattern, so scripts escape its underscores.
    let name = cursor.name()?.replace(r"\_", "_");
    if !cursor.eat(". *") || name.contains('%') {
        return Err(SqlError::unsupported(
            "rights on a table or a pattern; grant them on *.* or on one database, as name.*",
        ));
    }
    Ok(GrantLevel::Database(Some(name)))
}
