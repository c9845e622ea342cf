//! Changing accounts, and showing their grants.

use super::{Level, Session};
use crate::accounts::{self, Account, AccountName, Accounts, Right};
use crate::sql::dialect::{AccountChange, Edit, Named, quote_name};
use crate::sql::error::{Code, Result};
use crate::sql::rows::Rows;
use crate::sql::types::DataType;

/// Every checkpoint and snapshot carries all accounts, in one message.
const ACCOUNTS_MAX: usize = 10_000;
const ACCOUNT_BYTES_TOGETHER_MAX: usize = 4 << 20;

/// What accounts are to become; `None` for one that is dropped.
type Plan = Vec<(AccountName, Option<Account>)>;

impl Session {
    pub(super) async fn change_accounts(&mut self, change: &AccountChange) -> Result<()> {
        self.commit().await?;
        let engine = self.engine.clone();
        let one_at_a_time = engine.account_changes.lock().await;
        self.check_writable()?;
        let latest = engine.replication.store.latest();
        let accounts = engine.accounts(latest.settings());
        let planned = self.plan(change, accounts);
        for (name, account) in planned.iter().flatten() {
            let (key, now) = (name.key(), engine.host.wall_time());
            let value = accounts::encode(account.as_ref(), now, accounts.value(&key));
            drop(engine.replication.put_account(&key, &value).await?);
            tracing::info!(account = %name, by = %self.login.account, "an account has changed");
        }
        drop(one_at_a_time);
        // A refusal waits too: it may answer the retry of a change that is not safe yet.
        self.acknowledge(engine.replication.store.latest()).await?;
        planned?;
        if let Some(warning) = &change.warning {
            self.warn(Level::Warning, Code::Other.error(warning));
        }
        Ok(())
    }

    fn plan(&mut self, change: &AccountChange, accounts: Accounts) -> Result<Plan> {
        let mut plan = Plan::new();
        for (named, edit) in &change.edits {
            let name = match (named, edit) {
                (Some(name), Edit::Create(_)) => name.clone(),
                _ => self.resolve(named, accounts),
            };
            let planned = plan.iter().rfind(|(other, _)| *other == name);
            let before = planned.map_or_else(|| accounts.get(&name), |(_, it)| it.clone());
            match apply(edit, &name, before) {
                Ok(after) => plan.push((name, after)),
                Err(complaint) if change.is_lenient => self.warn(Level::Note, complaint),
                Err(complaint) => return Err(complaint),
            }
            if plan.len() > ACCOUNTS_MAX {
                break;
            }
        }
        check_outcome(&plan, accounts).map(|()| plan)
    }

    /// There is one `root` to begin with, and people know it by two names.
    fn resolve(&self, named: &Named, accounts: Accounts) -> AccountName {
        match named {
            None => self.login.account.clone(),
            Some(name)
                if (&*name.user, &*name.host) == ("root", "localhost")
                    && accounts.get(name).is_none() =>
            {
                AccountName::root()
            }
            Some(name) => name.clone(),
        }
    }

    pub(super) async fn show_grants(&mut self, named: &Named) -> Result<Rows> {
        let view = self.view(false).await;
        let accounts = self.engine.accounts(view.settings());
        let name = self.resolve(named, accounts);
        let account = accounts.get(&name);
        let account = account
            .ok_or_else(|| Code::NoSuchGrant.error(format!("there is no account {name}")))?;
        let rows = account.grants.scopes().map(|(database, rights)| {
            let privilege = |right: &Right| match right {
                Right::Read => "SELECT",
                Right::Write => "INSERT, UPDATE, DELETE",
                Right::Schema => "CREATE, ALTER, DROP",
                Right::Administer => "ADMIN",
            };
            let list = match rights.iter().map(privilege).collect::<Vec<_>>().join(", ") {
                _ if rights.contains(&Right::Administer) => "ALL PRIVILEGES".to_owned(),
                list if list.is_empty() => "USAGE".to_owned(),
                list => list,
            };
            let option =
                if rights.contains(&Right::Administer) { " WITH GRANT OPTION" } else { "" };
            let scope = database.map_or("*".to_owned(), quote_name);
            [format!("GRANT {list} ON {scope}.* TO {name}{option}").into()]
        });
        Ok(Rows::of([(&*format!("Grants for {}@{}", name.user, name.host), DataType::Any)], rows))
    }
}

fn apply(edit: &Edit, name: &AccountName, before: Option<Account>) -> Result<Option<Account>> {
    let failed = |why| Code::AccountFailed.error(format!("Operation failed for {name}: {why}"));
    let mut account = match (edit, before) {
        (Edit::Create(_), None) => Account::default(),
        (Edit::Create(_), Some(_)) => return Err(failed("the account exists")),
        (_, None) => return Err(failed("there is no such account")),
        (_, Some(account)) => account,
    };
    match edit {
        Edit::Create(password) | Edit::SetPassword(password) => account.password = password.clone(),
        Edit::Drop => return Ok(None),
        Edit::Grant { database, rights } => account.grants.grant(database.as_deref(), rights),
        Edit::RevokeAll => account.grants = Default::default(),
        Edit::Revoke { database, rights } => {
            let database = database.as_deref();
            let revoked = account.grants.revoke(database, rights);
            if rights.iter().any(|&right| account.grants.allow(right, database)) {
                return Err(failed(
                    "it would keep the right through ADMIN or a grant on *.*; revoke that",
                ));
            } else if !revoked {
                return Err(Code::NoSuchGrant.error(format!("{name} has no such grant")));
            }
        }
    }
    Ok(Some(account))
}

fn check_outcome(plan: &Plan, accounts: Accounts) -> Result<()> {
    let mut after: std::collections::BTreeMap<_, _> =
        accounts.all().into_iter().map(|(name, account)| (name.key(), Some(account))).collect();
    let size = |all: &std::collections::BTreeMap<_, Option<Account>>| {
        serde_json::to_vec(all).map_or(0, |json| json.len())
    };
    let bytes_before = size(&after);
    after.extend(plan.iter().map(|(name, account)| (name.key(), account.clone())));
    if !after.values().flatten().any(|account| account.grants.allow(Right::Administer, None)) {
        return Err(Code::AccountFailed.error("that would leave no account with ADMIN ON *.*"));
    }
    if after.values().flatten().count().max(plan.len()) > ACCOUNTS_MAX
        || size(&after) > ACCOUNT_BYTES_TOGETHER_MAX.max(bytes_before)
    {
        return Err(Code::AccountFailed.error(format!(
            "there may be {ACCOUNTS_MAX} accounts, of {ACCOUNT_BYTES_TOGETHER_MAX} bytes with their grants"
        )));
    }
    Ok(())
}
