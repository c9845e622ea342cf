//! After any statements that SQLite lets a client run, a copy and a recovery equal the source.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::*;
use crate::log::Position;
use crate::store::rowid_names::{DISGUISE, unmasking};

/// The grammar of the random statements: each rule's name and its alternatives. A word that starts with `$`
/// stands for one alternative of that rule. Most of the generated statements fail, which is part of the
/// test.
const GRAMMAR: &[(&str, &[&str])] = &[
    (
        "statement",
        &[
            "$write",
            "$write",
            "$write",
            "$write",
            "$search",
            "$search",
            "$define",
            "$define",
            "$savepoint",
        ],
    ),
    (
        "write",
        &[
            "INSERT $or INTO $table ( a , b ) VALUES ( $value , $value ) , ( $value , $value )",
            "INSERT $or INTO $table ( a , b ) VALUES ( $value , $value )",
            "INSERT $or INTO $table ( _rowid_ , a ) VALUES ( $value , $value )",
            "INSERT $or INTO $table DEFAULT VALUES",
            "INSERT $or INTO $table SELECT * FROM $table",
            "INSERT INTO $table ( a ) VALUES ( $value ) ON CONFLICT DO UPDATE SET $column = $value",
            "UPDATE $or $table SET $column = $value $where",
            "UPDATE $or $table SET _rowid_ = _rowid_ + 7 $where",
            "DELETE FROM $table $where",
            "UPDATE sqlite_sequence SET seq = seq + 5",
        ],
    ),
    (
        "search",
        &[
            "INSERT INTO $index ( a ) VALUES ( $value ) , ( 'the lamp' )",
            "INSERT $or INTO $index ( rowid , a ) VALUES ( $digit , 'the post' )",
            "UPDATE $index SET a = $value WHERE rowid % 2 = 0",
            "DELETE FROM $index WHERE rowid % 3 = 0",
            "SELECT * FROM f WHERE f MATCH 'l*'",
            "INSERT INTO f ( f ) VALUES ( $command )",
            "INSERT INTO g ( g ) VALUES ( $command )",
            "INSERT INTO f ( f , rank ) VALUES ( $option )",
            "INSERT INTO g ( g , rank ) VALUES ( $option ) , ( $option )",
        ],
    ),
    ("command", &["'optimize'", "'rebuild'", "'delete-all'", "'integrity-check'", "'flush'"]),
    (
        "option",
        &[
            "'automerge' , 2",
            "'crisismerge' , 3",
            "'pgsz' , 64",
            "'merge' , -5",
            "'secure-delete' , 1",
            "'rank' , 'bm25(2.0)'",
            "'deletemerge' , 5",
        ],
    ),
    (
        "define",
        &[
            "CREATE TABLE $table ( $columns",
            "CREATE TABLE $table ( $columns",
            "CREATE TABLE $table ( $columns",
            "CREATE TABLE $table AS SELECT $value AS a , b FROM $table",
            "CREATE VIRTUAL TABLE $index USING fts5 ( a $content )",
            "CREATE $unique INDEX $name ON $table ( $key",
            "CREATE TRIGGER $name $event ON $table BEGIN $write ; END",
            "CREATE TRIGGER $name $event ON $table BEGIN $search ; END",
            "ALTER TABLE $table ADD c $added",
            "ALTER TABLE $table ADD c $added",
            "ALTER TABLE $table ADD oid$ $added",
            "ALTER TABLE $table DROP $column",
            "ALTER TABLE $table RENAME TO $table",
            "ALTER TABLE $index RENAME TO $index",
            "DROP $object",
            "ANALYZE",
            "REINDEX",
        ],
    ),
    (
        "columns",
        &[
            "a , b )",
            "a , b )",
            "a , b , c INT NOT NULL DEFAULT 1 )",
            "a , b , c REAL DEFAULT '3' )",
            "a , b , c TEXT DEFAULT 2.50 )",
            "a INTEGER PRIMARY KEY AUTOINCREMENT , b UNIQUE ON CONFLICT REPLACE )",
            "a REAL , v AS ( a * 2 ) , b TEXT COLLATE NOCASE UNIQUE , s AS ( length ( b ) ) STORED )",
            "a NOT NULL ON CONFLICT REPLACE DEFAULT 0 , b , PRIMARY KEY ( a DESC ) ) WITHOUT ROWID",
            "a INT PRIMARY KEY , b ANY ) STRICT",
            "a UNIQUE , b REFERENCES $table ( a ) ON DELETE $action ON UPDATE $action )",
        ],
    ),
    (
        "added",
        &[
            "INT NOT NULL DEFAULT 1",
            "REAL DEFAULT '3'",
            "TEXT DEFAULT 2.50",
            "",
            "AS ( typeof ( a ) )",
        ],
    ),
    // With `detail = none`, SQLite itself damages an index under `secure-delete`.
    ("content", &["", ", content = '' , contentless_delete = 1", ", detail = column , prefix = 2"]),
    ("key", &["$column )", "lower ( b ) , a )", "a ) WHERE b > 3"]),
    ("object", &["TABLE $table", "TABLE $index", "INDEX $name", "TRIGGER $name"]),
    ("savepoint", &["SAVEPOINT s", "ROLLBACK TO s", "RELEASE s"]),
    ("event", &["AFTER INSERT", "BEFORE UPDATE", "AFTER DELETE", "BEFORE DELETE"]),
    ("action", &["CASCADE", "SET NULL", "NO ACTION"]),
    ("or", &["", "", "OR REPLACE", "OR IGNORE", "OR FAIL", "OR ROLLBACK"]),
    ("where", &["", "WHERE length ( a ) % 3 = 1", "WHERE a < b"]),
    ("unique", &["", "UNIQUE"]),
    (
        "value",
        &[
            "$digit",
            "$digit",
            "NULL",
            "-0.0",
            "2.0",
            "1e999",
            "'7'",
            "'lamp'",
            "x''",
            "zeroblob ( 3 )",
            "printf ( '%.6000c' , 'x' )",
            "9223372036854775807",
        ],
    ),
    ("digit", &["0", "1", "2", "3", "4", "5", "6", "-7"]),
    ("table", &["t", "u", "w"]),
    ("index", &["f", "g"]),
    ("name", &["m", "n", "o"]),
    ("column", &["a", "b", "c"]),
];

fn expand(word: &str, random: &mut ChaCha8Rng) -> String {
    let Some(rule) = word.strip_prefix('$') else { return word.replace('$', DISGUISE) };
    let (_, forms) = GRAMMAR.iter().find(|(name, _)| *name == rule).expect(rule);
    let form = forms[random.next_u32() as usize % forms.len()];
    Vec::from_iter(form.split(' ').map(|word| expand(word, random))).join(" ")
}

async fn assert_same(copy: &Fixture, source: &Fixture, story: impl Fn() -> String) {
    let copied = copy.dump().await;
    let original = source.dump().await;
    for (copied, original) in copied.lines().zip(original.lines()) {
        assert!(copied == original, "{copied:.900}\nis not\n{original:.900}\n{}", story());
    }
}

/// Returns how many statements succeeded.
async fn play(seed: u64) -> usize {
    let config = StorageConfig {
        page_memory_bytes: 32 << 10,
        checkpoint_bytes: 500_000,
        max_transaction_bytes: 200_000,
        ..Default::default()
    };
    let mut source = Fixture::with_config(config.clone()).await;
    let copy = Fixture::empty(config).await;
    source.store.holds().set("the copy", Position::ZERO);
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut told = Vec::new();
    for round in 0..150 {
        let mut transaction = source.store.begin("app").await.unwrap();
        let mut steps = Vec::new();
        for _ in 0..random.next_u32() % 8 {
            let sql = expand(if round < 8 { "$define" } else { "$statement" }, &mut random);
            if source.step(&mut transaction, &sql).is_ok() {
                if sql.contains(DISGUISE) {
                    let _second_of_its_name = source.step(&mut transaction, &unmasking());
                }
                steps.push(sql);
            }
        }
        if !transaction.is_aborted()
            && random.next_u32() % 8 > 0
            && let Ok(commit) = transaction.commit().await
        {
            commit.wait_durable().await.unwrap();
            told.append(&mut steps);
        }
        if round % 10 == 9 {
            let story = || format!("seed {seed}, after\n{}", told.join(";\n"));
            copy.follow(&source).await.unwrap_or_else(|halt| panic!("{halt}; {}", story()));
            assert_same(&copy, &source, story).await;
        }
    }
    source.crash().await;
    assert_same(&copy, &source, || format!("seed {seed}, after a crash")).await;
    told.len()
}

/// Set `UNDERSTUDY_TEST_SEEDS` to run more seeds than the default.
#[tokio::test]
async fn random_statements_with_any_outcome() {
    let seeds = std::env::var("UNDERSTUDY_TEST_SEEDS").map_or(12, |count| count.parse().unwrap());
    let mut succeeded = 0;
    for seed in 0..seeds {
        succeeded += play(seed).await;
    }
    assert!(succeeded as u64 > 50 * seeds, "only {succeeded} statements were committed");
}
