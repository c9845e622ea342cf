//! The table `wallets`, whose writes use what MySQL has and SQLite lacks, and a model of that table.
//!
//! The front end turns each such write into several of SQLite's, with counters and hidden tables of its
//! own. Equal copies would not show a mistake in that, so the model says what the rows must be.

use super::WriteId;
use super::history::{ChangeKind, WalletChange};
use crate::rng::Rng;
use crate::workloads::names::Name;

/// The members of the `ENUM`, in an order that is not the alphabet's.
const TIERS: [&str; 3] = ["bronze", "silver", "gold"];

pub(super) const SCHEMA: [&str; 2] = [
    "CREATE TABLE IF NOT EXISTS wallets (owner VARCHAR(20) PRIMARY KEY, \
     serial BIGINT NOT NULL AUTO_INCREMENT UNIQUE, amount DECIMAL(12, 2) NOT NULL, \
     tier ENUM('bronze', 'silver', 'gold') NOT NULL DEFAULT 'bronze', memo TEXT, \
     changes INT NOT NULL DEFAULT 0, \
     touched TIMESTAMP(6) NOT NULL DEFAULT '2001-01-01' ON UPDATE CURRENT_TIMESTAMP(6), \
     FULLTEXT KEY (memo))",
    "CREATE TRIGGER IF NOT EXISTS counted BEFORE UPDATE ON wallets FOR EACH ROW \
     SET NEW.changes = OLD.changes + 1",
];

/// The queries whose rows, one after the other, [`Wallets::rows`] predicts.
pub(super) const READS: [&str; 2] = [
    "SELECT owner, amount, tier, memo, changes, touched > '2001-01-01' FROM wallets ORDER BY serial",
    "SELECT owner FROM wallets WHERE MATCH (memo) AGAINST ('FEE') ORDER BY tier, owner",
];

impl WalletChange {
    pub(super) fn draw(rng: &mut Rng) -> WalletChange {
        let kind = match rng.below(10) {
            0..5 => ChangeKind::Deposit,
            5..9 => ChangeKind::Fee,
            _ => ChangeKind::Close,
        };
        WalletChange { kind, owner: Name::draw(rng.below(Name::COUNT), rng) }
    }

    /// The statement, for a transaction that has appended the entry `id` to the ledger.
    pub(super) fn sql(self, id: WriteId) -> String {
        let owner = self.owner.spelling;
        let join = format!("wallets JOIN ledger ON entry = '{id}'");
        match self.kind {
            ChangeKind::Deposit => format!(
                "INSERT INTO wallets (owner, amount, memo) VALUES ('{owner}', {} / 8, 'deposit') \
                 AS paid ON DUPLICATE KEY UPDATE amount = wallets.amount + paid.amount, memo = paid.memo",
                id.0
            ),
            ChangeKind::Fee => format!(
                "UPDATE {join} SET amount = amount * 0.975, tier = tier % 3 + 1, \
                 memo = CONCAT('fee for ', entry) WHERE owner = '{owner}'"
            ),
            ChangeKind::Close => format!("DELETE wallets FROM {join} WHERE owner = '{owner}'"),
        }
    }
}

/// The model of the table. Its wallets are in the order in which they were opened.
#[derive(Clone, Default)]
pub(super) struct Wallets(Vec<Wallet>);

#[derive(Clone)]
struct Wallet {
    /// The owner, as the write that opened the wallet spelt it.
    owner: Name,
    cents: usize,
    tier: usize,
    /// The last change, if that was a fee.
    fee: Option<WriteId>,
    changes: usize,
}

impl Wallets {
    /// Does what the statement from [`WalletChange::sql`] must do. MySQL rounds half a cent up.
    pub fn apply(&mut self, id: WriteId, WalletChange { kind, owner }: WalletChange) {
        let deposit = (id.0 * 25).div_ceil(2);
        let found = self.0.iter_mut().find(|wallet| wallet.owner.rank == owner.rank);
        match (kind, found) {
            (ChangeKind::Deposit, None) => {
                self.0.push(Wallet { owner, cents: deposit, tier: 0, fee: None, changes: 0 });
            }
            (ChangeKind::Deposit, Some(wallet)) => {
                wallet.cents += deposit;
                wallet.fee = None;
                wallet.changes += 1;
            }
            (ChangeKind::Fee, Some(wallet)) => {
                wallet.cents = (wallet.cents * 975 + 500) / 1000;
                wallet.tier = (wallet.tier + 1) % TIERS.len();
                wallet.fee = Some(id);
                wallet.changes += 1;
            }
            (ChangeKind::Fee, None) => {}
            (ChangeKind::Close, _) => self.0.retain(|wallet| wallet.owner.rank != owner.rank),
        }
    }

    /// The rows that [`READS`] must return.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let row = |wallet: &Wallet| {
            vec![
                wallet.owner.spelling.to_owned(),
                format!("{}.{:02}", wallet.cents / 100, wallet.cents % 100),
                TIERS[wallet.tier].to_owned(),
                wallet.fee.map_or("deposit".to_owned(), |id| format!("fee for {id}")),
                wallet.changes.to_string(),
                u8::from(wallet.changes > 0).to_string(),
            ]
        };
        let mut charged = Vec::from_iter(self.0.iter().filter(|wallet| wallet.fee.is_some()));
        charged.sort_by_key(|wallet| (wallet.tier, wallet.owner.rank));
        let owners = charged.into_iter().map(|wallet| vec![wallet.owner.spelling.to_owned()]);
        self.0.iter().map(row).chain(owners).collect()
    }
}
