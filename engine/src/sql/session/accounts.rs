//! Changing accounts, and showing their grants.

use std::collections::BTreeMap;

use super::rights::Rights;
use super::rights::granted_database;
use crate::accounts::{Account, AccountName, Accounts, Method, Password, Privileges};
use crate::sql::bind::Context;
use crate::sql::caller::Caller;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::syntax::{AccountChange, Edit, GrantLevel, Named, NewPassword, quote_name};
use crate::sql::types::{DataType, Severity};
use crate::store::View;

/// Accounts are limited in number and size, because every checkpoint and snapshot carries all of them in one
/// message.
const ACCOUNTS_MAX: usize = 10_000;
const ACCOUNT_BYTES_TOGETHER_MAX: usize = 8 << 20;

/// The new state of each account that a statement changes.
type AccountPlan = BTreeMap<AccountName, Account>;

/// Runs one statement about accounts.
pub(super) struct AccountStatement<'a> {
    pub caller: Caller<'a>,
    pub context: &'a Context,
}

impl AccountStatement<'_> {
    pub async fn change(mut self, change: &AccountChange) -> Result<()> {
        let engine = self.caller.engine;
        let one_at_a_time = engine.account_changes.lock().await;
        engine.replication.check_takes_writes()?;
        engine.replication.admit_account_change().await?;
        // The session may have lost its privileges while it waited.
        engine.refresh(self.caller.login);
        Rights::of(engine, self.caller.login, self.context).check_account_change(change)?;
        let latest = engine.store.latest();
        let planned = self.plan(change, engine.accounts(latest.settings()));
        for (name, account) in planned.iter().flatten() {
            drop(engine.replication.put_account(name, account).await?);
            self.caller.login.adopt(name, account);
            tracing::info!(account = %name, by = %self.caller.login.account, "an account has changed");
        }
        drop(one_at_a_time);
        // A refusal waits for acknowledgement too. The statement may be a retry, refused only because of a
        // first attempt that is not acknowledged yet.
        self.caller.acknowledge_latest().await?;
        planned.map(drop)
    }

    fn plan(&mut self, change: &AccountChange, accounts: Accounts) -> Result<AccountPlan> {
        if change.edits.len() > ACCOUNTS_MAX {
            return Err(too_many_accounts());
        }
        let mut plan = AccountPlan::new();
        for (named, edit) in &change.edits {
            let name = match (named, edit) {
                (Some(name), Edit::Create(_)) => name.clone(),
                _ => self.resolve(named, accounts),
            };
            let before = plan.get(&name).cloned().or_else(|| accounts.get(&name));
            let before = before.or_else(|| accounts.logged(&name));
            let after = match (edit, before) {
                (Edit::Create(_), Some(account)) if account.exists() => {
                    Err(failure(&name, "the account exists"))
                }
                (Edit::Create(password), dropped) => {
                    let host = &self.caller.engine.host;
                    let password = self.hash(password, None);
                    Ok(Account::create(
                        dropped.as_ref(),
                        password,
                        host.wall_time(),
                        host.random_u64(),
                    ))
                }
                (_, Some(account)) if account.exists() => self.edit(edit, &name, account),
                _ => Err(failure(&name, "there is no such account")),
            };
            match after {
                Ok(after) => drop(plan.insert(name, after)),
                Err(complaint) if change.is_lenient && is_about_existence(&complaint) => {
                    self.caller.warn(Severity::Note, complaint);
                }
                Err(complaint) => return Err(complaint),
            }
        }
        let adds = |(_, edit): &(_, Edit)| matches!(edit, Edit::Create(_) | Edit::Grant { .. });
        check_outcome(&plan, accounts, change.edits.iter().any(adds)).map(|()| plan)
    }

    /// The account that a statement means. There is only one `root` to begin with, but people also call it
    /// `root@localhost`, so that name means the same account unless it has one of its own.
    fn resolve(&self, named: &Named, accounts: Accounts) -> AccountName {
        match named {
            None => self.caller.login.account.clone(),
            Some(name)
                if name.is_root() && name.host == "localhost" && accounts.get(name).is_none() =>
            {
                AccountName::root()
            }
            Some(name) => name.clone(),
        }
    }

    fn edit(&mut self, edit: &Edit, name: &AccountName, mut account: Account) -> Result<Account> {
        let now = self.caller.engine.host.wall_time();
        let grants = account.grants();
        let level = match edit {
            Edit::Grant { level, .. } | Edit::Revoke { level, .. } => level,
            _ => &GrantLevel::Global,
        };
        let database = granted_database(level, self.context)?;
        let takes_over = match edit {
            Edit::Create(_) | Edit::Grant { .. } => false,
            Edit::Revoke { .. } => database.is_none(),
            Edit::SetPassword(_) | Edit::Drop | Edit::RevokeAll => true,
        };
        // Without this check, the `CREATE USER` privilege would give every privilege: its holder could set a
        // new password for `root`.
        if takes_over && grants.allow(Privileges::SUPER, None) {
            self.caller.login.require(Privileges::SUPER, None)?;
        }
        match (edit, database.as_deref()) {
            (Edit::Create(_), _) => unreachable!("it starts from no account"),
            (Edit::SetPassword(password), _) => {
                let password = self.hash(password, account.credential.password.as_ref());
                if password.is_none()
                    && name.is_root()
                    && self.caller.engine.first_password.is_some()
                {
                    return Err(Code::Unsupported.error(
                        "root cannot be without a password while UNDERSTUDY_ROOT_PASSWORD is set; \
                         start the server without it first",
                    ));
                }
                account.set_password(password, now);
            }
            (Edit::Drop, _) => account.remove(now),
            (Edit::Grant { privileges, .. }, database) => account.grant(database, *privileges, now),
            (Edit::RevokeAll, _) => account.revoke_all(now),
            (Edit::Revoke { privileges, .. }, None) => account.revoke(None, *privileges, now),
            (Edit::Revoke { privileges, .. }, Some(database)) => {
                let granted = grants.on(Some(database));
                let kept = grants.on(None) & *privileges;
                let keeps = format!("{name} keeps {kept} through its grant on *.*; revoke that");
                if !kept.is_empty() && !granted.intersects(*privileges) {
                    return Err(Code::NoSuchGrant.error(keeps));
                } else if granted.is_empty() {
                    return Err(Code::NoSuchGrant.error(format!("{name} has no such grant")));
                } else if !kept.is_empty() {
                    self.caller.warn(Severity::Warning, Code::Other.error(keeps));
                }
                account.revoke(Some(database), *privileges, now);
            }
        }
        Ok(account)
    }

    /// Hashes a new password. As in MySQL, it uses the authentication method of the `present` password,
    /// unless the statement names another.
    fn hash(&self, password: &NewPassword, present: Option<&Password>) -> Option<Password> {
        let (text, named) = match password {
            NewPassword::Hashed(hash) => return Some(hash.clone()),
            NewPassword::Clear { text, .. } if text.is_empty() => return None,
            NewPassword::Clear { text, method } => (text, *method),
        };
        let method = named.or_else(|| present?.methods().first().copied());
        let host = &self.caller.engine.host;
        host.tasks.step_aside();
        Password::new(text.as_bytes(), method.unwrap_or(Method::CachingSha2), host.random_bytes())
    }

    pub fn show_grants(&self, view: &View, named: &Named) -> Result<Rows> {
        let accounts = self.caller.engine.accounts(view.settings());
        let name = self.resolve(named, accounts);
        let grants = match accounts.get(&name) {
            // For the session's own account, show the grants in force, whatever the session's snapshot says.
            _ if name == self.caller.login.account => self.caller.login.grants().clone(),
            Some(account) => account.grants(),
            None => return Err(Code::NoSuchGrant.error(format!("there is no account {name}"))),
        };
        let rows = grants.scopes().map(|(database, held)| {
            let list = if held | Privileges::GRANT_OPTION == Privileges::admin(database) {
                "ALL PRIVILEGES".to_owned()
            } else {
                (held - Privileges::GRANT_OPTION).to_string()
            };
            let option =
                if held.contains(Privileges::GRANT_OPTION) { " WITH GRANT OPTION" } else { "" };
            let scope = database.map_or("*".to_owned(), quote_name);
            [format!("GRANT {list} ON {scope}.* TO {name}{option}").into()]
        });
        Ok(Rows::of([(&*format!("Grants for {}@{}", name.user, name.host), DataType::Any)], rows))
    }
}

/// Whether `IF EXISTS` or `IF NOT EXISTS` turns this error into a note.
fn is_about_existence(complaint: &SqlError) -> bool {
    matches!(complaint.code, Code::AccountFailed | Code::NoSuchGrant)
}

fn failure(name: &AccountName, reason: &str) -> SqlError {
    Code::AccountFailed.error(format!("Operation failed for {name}: {reason}"))
}

/// Checks that `plan` leaves an administrator, and stays within the limits on accounts. The limits apply only
/// to a statement that `adds` an account or a grant, so that they can never block a `REVOKE`.
fn check_outcome(plan: &AccountPlan, accounts: Accounts, adds: bool) -> Result<()> {
    // This decodes every account, so it is left for the cases that need it.
    let outcome = || {
        let mut all: AccountPlan = accounts.all().into_iter().collect();
        all.extend(plan.clone());
        all.into_values().filter(Account::exists)
    };
    let administers =
        |account: Account| account.exists() && account.grants().allow(Privileges::all(), None);
    let demotes = |(name, after): (&AccountName, &Account)| {
        accounts.get(name).is_some_and(administers) && !administers(after.clone())
    };
    if plan.iter().any(demotes) && !outcome().any(administers) {
        return Err(Code::AccountFailed.error("that would leave no account with ADMIN ON *.*"));
    }
    let fit = |sizes: Vec<usize>| {
        sizes.len() <= ACCOUNTS_MAX && sizes.iter().sum::<usize>() <= ACCOUNT_BYTES_TOGETHER_MAX
    };
    // The first `root` may exist without being stored.
    let root = accounts.get(&AccountName::root());
    let unstored = plan.values().chain(&root).map(|account| account.encode().len());
    if adds
        && !fit(accounts.stored_sizes().chain(unstored).collect())
        && !fit(outcome().map(|account| account.encode().len()).collect())
    {
        return Err(too_many_accounts());
    }
    Ok(())
}

fn too_many_accounts() -> SqlError {
    Code::AccountFailed.error(format!(
        "there may be {ACCOUNTS_MAX} accounts, of {ACCOUNT_BYTES_TOGETHER_MAX} bytes with their grants"
    ))
}
