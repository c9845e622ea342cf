//! The workload's schema and statements.

use super::{WriteId, wallets};
use crate::rng::Rng;

pub(super) const ACCOUNTS: usize = 4;
const MODULUS: u64 = 1_000_003;

/// Returns a row with the balances, and then rows with the entries. `GROUP_CONCAT` cuts its result at 1,024
/// bytes, so each of those rows has at most a hundred entries.
pub(super) const READ: &str = "SELECT -1 AS part, GROUP_CONCAT(balance ORDER BY id) FROM accounts \
    UNION ALL SELECT place DIV 100, GROUP_CONCAT(entry ORDER BY place) FROM ledger GROUP BY 1 \
    ORDER BY 1";

/// Only transactions with a ledger entry change these, so the ledger determines their contents.
pub(super) const HARD_TABLES: [&str; 7] = [
    "heap",
    "pairs",
    "families",
    "audit",
    "tickets",
    "sqlite_sequence WHERE name = 'tickets'",
    "notes",
];

const HARD_SCHEMA: [&str; 9] = [
    "CREATE TABLE IF NOT EXISTS heap (tag INT, noise BIGINT, body BLOB, stamp TEXT, ratio DOUBLE)",
    "CREATE TABLE IF NOT EXISTS pairs (name VARCHAR(20), part INT, hits INT, \
     PRIMARY KEY (name, part)) WITHOUT ROWID",
    "CREATE TABLE IF NOT EXISTS parents (id INT PRIMARY KEY, code INT UNIQUE, \
     doubled INT GENERATED ALWAYS AS (code * 2) VIRTUAL, \
     tripled INT GENERATED ALWAYS AS (code * 3) STORED)",
    "CREATE TABLE IF NOT EXISTS children (id INT AUTO_INCREMENT PRIMARY KEY, parent INT, \
     FOREIGN KEY (parent) REFERENCES parents (id) ON DELETE CASCADE ON UPDATE CASCADE)",
    "CREATE TABLE IF NOT EXISTS audit (child INT, noise BIGINT)",
    "CREATE TRIGGER IF NOT EXISTS orphaned AFTER DELETE ON children FOR EACH ROW \
     BEGIN INSERT INTO audit VALUES (old.id, random()); END",
    "CREATE VIEW IF NOT EXISTS families AS SELECT parents.*, children.id AS child \
     FROM parents LEFT JOIN children ON children.parent = parents.id",
    "CREATE TABLE IF NOT EXISTS tickets (id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY, \
     holder INT UNIQUE)",
    "CREATE VIRTUAL TABLE IF NOT EXISTS notes USING fts5(body)",
];

pub(crate) fn database_name(database: usize) -> String {
    if database == 0 { "app".to_owned() } else { format!("app{}", database + 1) }
}

/// The statements that create the schema. Any client may run them at any time. The ledger is created last,
/// so if it exists, so does the rest.
pub(super) fn schema(hard_sql: bool, has_wallets: bool) -> Vec<String> {
    let accounts: Vec<String> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
    let mut statements = vec![
        "CREATE TABLE IF NOT EXISTS accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)".into(),
        format!("INSERT IGNORE INTO accounts VALUES {}", accounts.join(", ")),
    ];
    statements.extend(HARD_SCHEMA.into_iter().filter(|_| hard_sql).map(String::from));
    statements.extend(wallets::SCHEMA.into_iter().filter(|_| has_wallets).map(String::from));
    statements.push(
        "CREATE TABLE IF NOT EXISTS ledger (place BIGINT AUTO_INCREMENT PRIMARY KEY, entry TEXT, \
         padding LONGBLOB)"
            .into(),
    );
    statements
}

/// The statement that appends a ledger entry. The server draws the length of the padding, so that it need
/// not compile each append anew.
pub(super) fn append(id: WriteId, padding_bytes_max: usize) -> String {
    let padding = format!("randomblob(1 + abs(random()) % {})", padding_bytes_max.max(1));
    format!("INSERT INTO ledger (entry, padding) VALUES ('{id}', {padding})")
}

/// Changes a balance so that it depends on which transactions came, and in which order.
pub(super) fn mix_balance(id: WriteId, account: usize) -> String {
    let salt = id.0 + 1;
    format!(
        "UPDATE accounts SET balance = (balance * 31 + {salt}) % {MODULUS} WHERE id = {account}"
    )
}

/// The balance that results when the statement from [`mix_balance`] is applied to `balance`.
pub(super) fn mixed_balance(balance: u64, id: WriteId) -> u64 {
    (balance * 31 + id.0 as u64 + 1) % MODULUS
}

pub(super) fn set_balance(account: usize, balance: u64) -> String {
    format!("UPDATE accounts SET balance = {balance} WHERE id = {account}")
}

/// A write that tests whether the ledger has the entry `id`. It either changes nothing or fails on a NULL,
/// and `fails_if_there` says which of the two means that the entry exists.
pub(super) fn look_for(id: WriteId, fails_if_there: bool) -> String {
    let test = if fails_if_there { "EXISTS" } else { "NOT EXISTS" };
    format!(
        "UPDATE accounts SET balance = NULL WHERE {test} (SELECT 1 FROM ledger WHERE entry = '{id}')"
    )
}

/// The ways in which a transaction can keep what it has read from changing.
#[derive(Clone, Copy)]
pub(super) enum Lock {
    ForUpdate,
    ForShare,
    Immediate,
    Serializable,
    Tables,
}

impl Lock {
    pub const ALL: [Lock; 5] =
        [Lock::ForUpdate, Lock::ForShare, Lock::Immediate, Lock::Serializable, Lock::Tables];

    /// Statements that begin the transaction, of which the last reads the balance.
    pub fn read_balance(self, account: usize) -> Vec<String> {
        // With `FOR UPDATE`, a plain read first takes a snapshot, which the locking read must not use.
        let (opening, suffix): (&[&str], _) = match self {
            Lock::ForUpdate => (&["BEGIN", "SELECT count(*) FROM accounts"], " FOR UPDATE"),
            Lock::ForShare => (&["BEGIN"], " FOR SHARE"),
            Lock::Immediate => (&["BEGIN IMMEDIATE"], ""),
            Lock::Serializable => (&["SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "BEGIN"], ""),
            Lock::Tables => {
                (&["SET autocommit = 0", "LOCK TABLES accounts WRITE, ledger WRITE"], "")
            }
        };
        let read = format!("SELECT balance FROM accounts WHERE id = {account}{suffix}");
        opening.iter().map(|sql| sql.to_string()).chain([read]).collect()
    }
}

/// The expected answer to the last statement of [`truncation`]. The id is 1, since `TRUNCATE` resets the
/// counter.
pub(super) const AFTER_TRUNCATION: [&str; 2] = ["1", "late"];

pub(super) fn truncation(unique: usize) -> [String; 5] {
    let table = format!("emptied{unique}");
    [
        format!("CREATE TABLE {table} (id INT AUTO_INCREMENT PRIMARY KEY, word TEXT)"),
        format!("INSERT INTO {table} (word) VALUES ('early'), ('early')"),
        format!("TRUNCATE TABLE {table}"),
        format!("INSERT INTO {table} (word) VALUES ('late')"),
        format!("SELECT id, word FROM {table}"),
    ]
}

/// Whether the statement is the one that inserts a row and then meets a duplicate key. The transaction goes
/// on without its changes.
pub(super) fn is_meant_to_fail(sql: &str) -> bool {
    sql.starts_with("INSERT INTO accounts")
}

/// Whether the statement's last insert id is to be recorded as the write's `ticket`.
pub(super) fn draws_ticket(sql: &str) -> bool {
    sql.starts_with("INSERT INTO tickets")
}

/// Some work for the middle of a transaction, of a kind that replication tends to get wrong.
pub(super) fn hard(id: WriteId, rng: &mut Rng) -> Vec<String> {
    let number = id.0;
    let key = rng.below(6);
    match rng.below(14) {
        0 => vec![format!(
            "INSERT INTO heap VALUES ({key}, random(), randomblob(9), NOW(), {number} / 7.0), \
             ({key}, NULL, x'00ff', 'it''s \\\\ é', NULL), ({key}, NULL, x'00ff', 'it''s \\\\ é', NULL)"
        )],
        1 => vec![format!("UPDATE heap SET noise = random(), stamp = NOW() WHERE tag = {key}")],
        2 => vec![format!("DELETE FROM heap WHERE tag <= {key}")],
        3 => vec![format!(
            "INSERT INTO pairs VALUES ('k{key}', {}, 1) ON DUPLICATE KEY UPDATE hits = hits + 1",
            number % 3
        )],
        4 => vec![
            format!("DELETE FROM pairs WHERE name = 'k{key}' AND part >= 3"),
            format!("UPDATE pairs SET part = part + 3 WHERE name = 'k{key}'"),
        ],
        5 => vec![
            format!("REPLACE INTO parents (id, code) VALUES ({key}, {})", rng.below(6)),
            format!("INSERT INTO children (parent) VALUES ({key}), ({key})"),
        ],
        6 => vec![format!("UPDATE parents SET id = {} WHERE id = {key}", number + 10)],
        7 => vec![format!("DELETE FROM parents WHERE code = {key}")],
        8 => vec!["DELETE FROM audit".to_owned()],
        9 => vec![
            format!("INSERT INTO tickets (holder) VALUES ({number})"),
            "DELETE FROM tickets".to_owned(),
        ],
        // The second row is ignored, but uses up an AUTO_INCREMENT id. No row shows that to a copy.
        10 => vec![
            format!("INSERT IGNORE INTO tickets (holder) VALUES ({number}), ({number})"),
            "DELETE FROM tickets".to_owned(),
        ],
        11 => vec![
            format!("DELETE FROM notes WHERE notes MATCH 'topic{key}'"),
            format!("INSERT INTO notes VALUES ('note {number} on topic{}')", rng.below(6)),
        ],
        12 => vec![
            "SAVEPOINT doubt".to_owned(),
            format!("UPDATE accounts SET balance = {number}"),
            append(id, 1),
            "ROLLBACK TO SAVEPOINT doubt".to_owned(),
            "RELEASE SAVEPOINT doubt".to_owned(),
        ],
        _ => vec![format!("INSERT INTO accounts VALUES ({}, 1), (0, 1)", ACCOUNTS + key)],
    }
}

/// Statements that change the schema beside the ledger, each committed by itself. Other clients
/// change the same tables, so any of them may find its table gone.
pub(super) fn schema_change(unique: usize, rng: &mut Rng) -> Vec<String> {
    let table = format!("shape{}", rng.below(2));
    let side = format!("side{}", rng.below(2));
    match rng.below(11) {
        0 | 1 => vec![format!(
            "CREATE TABLE IF NOT EXISTS {table} AS SELECT place, random() AS noise FROM ledger LIMIT 4"
        )],
        2 => vec![
            format!("ALTER TABLE {table} ADD COLUMN added{unique} INT DEFAULT 7"),
            format!("UPDATE {table} SET noise = random() WHERE place % 2 = 0"),
        ],
        3 => vec![
            format!("CREATE INDEX index{unique} ON {table} (noise)"),
            format!("INSERT INTO {table} (place, noise) VALUES ({unique}, random())"),
        ],
        4 => vec![format!("DROP TABLE IF EXISTS {table}")],
        5 => vec![
            format!("CREATE DATABASE IF NOT EXISTS {side}"),
            format!("CREATE TABLE IF NOT EXISTS {side}.visits (number INT)"),
            format!("INSERT INTO {side}.visits VALUES ({unique})"),
        ],
        6 => vec![format!("TRUNCATE TABLE {table}")],
        // These statements rebuild their table. The balances must survive that, and so must the foreign key's
        // cascades, and the wallets' counter, trigger and full-text index.
        7 => vec![format!("ALTER TABLE accounts MODIFY balance BIGINT NOT NULL DEFAULT {unique}")],
        8 => vec![format!("ALTER TABLE children MODIFY parent INT DEFAULT {unique}")],
        9 => vec![format!(
            "ALTER TABLE wallets MODIFY amount DECIMAL(12, 2) NOT NULL DEFAULT {unique}"
        )],
        _ => vec![format!("DROP DATABASE IF EXISTS {side}")],
    }
}
