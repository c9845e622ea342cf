//! The accounts and their privileges. No table shows a password's hash.

use super::information::CATALOG;
use super::{Request, Right, SystemTable, contents, yes_or_no};
use crate::accounts::{Account, AccountName, Method, Password, Privileges};

const ADMINISTERS: Right = Right::Global(Privileges::CREATE_USER);

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable::new(
        "understudy.accounts",
        ADMINISTERS,
        contents! {
            |request| for (name, account) in accounts(&request);
            user: Exact = name.user,
            host: Exact = name.host,
            login_methods: Exact = account.credential.password
                .map(|it| Vec::from_iter(it.methods().into_iter().map(<&str>::from)).join(",")),
        },
    ),
    SystemTable::new(
        "information_schema.USER_PRIVILEGES",
        Right::Open,
        contents! {
            |request| for (it, privilege) in each_privilege(&scopes(&request)).filter(|it| it.0.database.is_none());
            GRANTEE: Exact = it.grantee(),
            TABLE_CATALOG: Name = CATALOG,
            PRIVILEGE_TYPE: Name = privilege.to_string(),
            IS_GRANTABLE: Name = yes_or_no(it.held.contains(Privileges::GRANT_OPTION)),
        },
    ),
    SystemTable::new(
        "information_schema.SCHEMA_PRIVILEGES",
        Right::Open,
        contents! {
            |request| for (it, privilege) in each_privilege(&scopes(&request)).filter(|it| it.0.database.is_some());
            GRANTEE: Exact = it.grantee(),
            TABLE_CATALOG: Name = CATALOG,
            TABLE_SCHEMA: Name = it.database.as_deref(),
            PRIVILEGE_TYPE: Name = privilege.to_string(),
            IS_GRANTABLE: Name = yes_or_no(it.held.contains(Privileges::GRANT_OPTION)),
        },
    ),
    SystemTable::new(
        "mysql.user",
        ADMINISTERS,
        contents! {
            |request| for (held, name, password) in accounts(&request).into_iter()
                .map(|(name, account)| (account.grants().on(None), name, account.credential.password));
            Host: Name = name.host,
            User: Exact = name.user,
            Select_priv: Name = flag(held, Privileges::SELECT),
            Insert_priv: Name = flag(held, Privileges::INSERT),
            Update_priv: Name = flag(held, Privileges::UPDATE),
            Delete_priv: Name = flag(held, Privileges::DELETE),
            Create_priv: Name = flag(held, Privileges::CREATE),
            Drop_priv: Name = flag(held, Privileges::DROP),
            Reload_priv: Name = "N",
            Shutdown_priv: Name = "N",
            Process_priv: Name = flag(held, Privileges::PROCESS),
            File_priv: Name = "N",
            Grant_priv: Name = flag(held, Privileges::GRANT_OPTION),
            References_priv: Name = flag(held, Privileges::REFERENCES),
            Index_priv: Name = flag(held, Privileges::INDEX),
            Alter_priv: Name = flag(held, Privileges::ALTER),
            Show_db_priv: Name = "N",
            Super_priv: Name = flag(held, Privileges::SUPER),
            Create_tmp_table_priv: Name = flag(held, Privileges::CREATE_TEMPORARY_TABLES),
            Lock_tables_priv: Name = flag(held, Privileges::LOCK_TABLES),
            Execute_priv: Name = "N",
            Repl_slave_priv: Name = "N",
            Repl_client_priv: Name = "N",
            Create_view_priv: Name = flag(held, Privileges::CREATE_VIEW),
            Show_view_priv: Name = flag(held, Privileges::SHOW_VIEW),
            Create_routine_priv: Name = "N",
            Alter_routine_priv: Name = "N",
            Create_user_priv: Name = flag(held, Privileges::CREATE_USER),
            Event_priv: Name = "N",
            Trigger_priv: Name = flag(held, Privileges::TRIGGER),
            Create_tablespace_priv: Name = "N",
            ssl_type: Name = "", ssl_cipher: Text = "", x509_issuer: Text = "", x509_subject: Text = "",
            max_questions: Int = 0i64, max_updates: Int = 0i64, max_connections: Int = 0i64,
            max_user_connections: Int = 0i64,
            plugin: Name = login_method(password.as_ref()),
            authentication_string: Text = password.is_none().then_some(""),
            password_expired: Name = "N",
            password_last_changed: Seconds, password_lifetime: Int,
            account_locked: Name = "N",
            Create_role_priv: Name = "N",
            Drop_role_priv: Name = "N",
            Password_reuse_history: Int, Password_reuse_time: Int, Password_require_current: Name,
            User_attributes: Text,
        },
    ),
    SystemTable::new(
        "mysql.db",
        ADMINISTERS,
        contents! {
            |request| for Granted { name, database, held } in scopes(&request).into_iter().filter(|it| it.database.is_some());
            Host: Name = name.host,
            Db: Name = database,
            User: Exact = name.user,
            Select_priv: Name = flag(held, Privileges::SELECT),
            Insert_priv: Name = flag(held, Privileges::INSERT),
            Update_priv: Name = flag(held, Privileges::UPDATE),
            Delete_priv: Name = flag(held, Privileges::DELETE),
            Create_priv: Name = flag(held, Privileges::CREATE),
            Drop_priv: Name = flag(held, Privileges::DROP),
            Grant_priv: Name = flag(held, Privileges::GRANT_OPTION),
            References_priv: Name = flag(held, Privileges::REFERENCES),
            Index_priv: Name = flag(held, Privileges::INDEX),
            Alter_priv: Name = flag(held, Privileges::ALTER),
            Create_tmp_table_priv: Name = flag(held, Privileges::CREATE_TEMPORARY_TABLES),
            Lock_tables_priv: Name = flag(held, Privileges::LOCK_TABLES),
            Create_view_priv: Name = flag(held, Privileges::CREATE_VIEW),
            Show_view_priv: Name = flag(held, Privileges::SHOW_VIEW),
            Create_routine_priv: Name = "N",
            Alter_routine_priv: Name = "N",
            Execute_priv: Name = "N",
            Event_priv: Name = "N",
            Trigger_priv: Name = flag(held, Privileges::TRIGGER),
        },
    ),
];

/// What one account was granted on one database, or on the server.
struct Granted {
    name: AccountName,
    database: Option<String>,
    held: Privileges,
}

impl Granted {
    fn grantee(&self) -> String {
        format!("'{}'@'{}'", self.name.user, self.name.host)
    }
}

/// All accounts, or only the caller's own if it does not administer accounts.
fn accounts(Request { caller, view, .. }: &Request) -> Vec<(AccountName, Account)> {
    let login = &caller.login;
    let mut all = caller.engine.accounts(view.settings()).all();
    if !login.grants().allow(Privileges::CREATE_USER, None) {
        all.retain(|(name, _)| login.is_current() && *name == login.account);
    }
    all
}

fn scopes(request: &Request) -> Vec<Granted> {
    let mut all = Vec::new();
    for (name, account) in accounts(request) {
        all.extend(account.grants().scopes().map(|(database, held)| Granted {
            name: name.clone(),
            database: database.map(str::to_owned),
            held,
        }));
    }
    all
}

/// A scope with no privilege has the empty one, which is called `USAGE`.
fn each_privilege(scopes: &[Granted]) -> impl Iterator<Item = (&Granted, Privileges)> {
    scopes.iter().flat_map(|scope| {
        let held = scope.held - Privileges::GRANT_OPTION;
        held.iter().chain(held.is_empty().then_some(held)).map(move |privilege| (scope, privilege))
    })
}

fn flag(held: Privileges, privilege: Privileges) -> &'static str {
    if held.contains(privilege) { "Y" } else { "N" }
}

fn login_method(password: Option<&Password>) -> &'static str {
    password.and_then(|it| it.methods().first().copied()).unwrap_or(Method::CachingSha2).into()
}
