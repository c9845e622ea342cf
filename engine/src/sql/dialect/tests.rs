//! No text makes the dialect panic, and similar statements share their work.

use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rusqlite::Connection;

use super::*;
use crate::host::Host;
use crate::sql::error::Result;
use crate::sql::types::Value;

const TABLE: &str = "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, a DECIMAL(30,2) DEFAULT 1, \
    b VARBINARY(9) UNIQUE, c DATETIME ON UPDATE NOW(), d ENUM('x') COMMENT 'y', e INT AS (id + 1), \
    KEY k (b(3), c DESC), CONSTRAINT f FOREIGN KEY (a) REFERENCES t (id), CHECK (a > 0)) COMMENT 'z'";

const SEEDS: &[&str] = &[
    TABLE,
    "WITH w (n) AS (SELECT 1) SELECT t . * , - a * 1.5 x , CASE WHEN b IN ( 'a' , 0x41 ) THEN c END \
     FROM t LEFT JOIN w ON ( id , a ) = ( n , ? ) WHERE c > NOW ( 3 ) - INTERVAL 1 DAY GROUP BY 1 \
     HAVING x LIKE \"a\" UNION ( SELECT @v , @@v FROM dual ) ORDER BY 1 LIMIT 1 , 2 FOR UPDATE",
    "SELECT CAST ( a AS DECIMAL ( 9 , 2 ) ) , SUM ( a ) OVER ( ROWS 1 PRECEDING ) , TRIM ( 'a' FROM b ) \
     , GROUP_CONCAT ( b SEPARATOR 'x' ) , IF ( 1 , a , 2 ) , LOCATE ( 1 , 2 ) INTO @v FROM t",
    "INSERT INTO t ( id , a , c ) VALUES ( 0 , -1.5 , '2024-1-1' ) , ( ? , DEFAULT , NULL ) AS n \
     ON DUPLICATE KEY UPDATE a = VALUES ( a ) + n . a RETURNING *",
    "UPDATE t SET ( a , b ) = ( 1 , x'00' ) , d = 'x' WHERE id BETWEEN 1 AND 2 ORDER BY a LIMIT 1",
    "CREATE TRIGGER g AFTER UPDATE OF a ON t BEGIN DELETE FROM t WHERE a = NEW . a ; END",
    "CREATE OR REPLACE VIEW v ( n ) AS SELECT /*!50000 1 */ FROM app . t",
    "ALTER TABLE t ADD ( f INT , g TEXT ) , CHANGE a z INT FIRST , DROP KEY k , RENAME TO u",
    "SET GLOBAL a = b , @c := 1 , NAMES utf8 , TRANSACTION READ ONLY",
    "CREATE USER IF NOT EXISTS u @'10.%' IDENTIFIED WITH mysql_native_password AS '*00' , 'v' \
     IDENTIFIED BY 'p' ; SET PASSWORD FOR u = PASSWORD ( 'p' ) ; SHOW GRANTS FOR CURRENT_USER ( )",
    "GRANT SELECT , CREATE VIEW ON app . * TO u @localhost WITH GRANT OPTION ; REVOKE ALL , \
     GRANT OPTION FROM u ; DROP USER u , v",
    "SHOW FULL COLUMNS FROM t IN app LIKE 'a'",
    "CALL p ( 1 , 'a' ) ; START TRANSACTION READ ONLY ; PRAGMA table_info ( t )",
];

fn context() -> Context {
    Context { database: Some("app".to_owned()), ..Context::default() }
}

/// Translates as much of a schema change as can be done without making it.
fn translate_change(change: &Change, catalog: &Catalog) -> Result<Option<String>> {
    let mut created = None;
    for (name, action) in &change.actions {
        match action {
            Action::CreateTable { contents: Contents::Defined { at }, .. } => {
                let table = change.translator(*at, catalog).table_definition(name)?.table;
                table.shown_definition(&[], None);
                created = Some(table.definition());
            }
            Action::CreateView { at, .. } => drop(change.translator(*at, catalog).view_body()?),
            Action::CreateTrigger { at, .. } => {
                drop(change.translator(*at, catalog).trigger_body()?)
            }
            Action::Alter(Alteration::Add { at } | Alteration::Modify { at }) => {
                change.translator(*at, catalog).column_definition(&mut Definition::default())?;
            }
            _ => {}
        }
    }
    Ok(created)
}

fn database() -> Connection {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    crate::configure_sqlite();
    let connection = Connection::open_in_memory().unwrap();
    runtime.block_on(async { crate::sql::set_up(&Host::real())(&connection) }).unwrap();
    let statement = Script::new(TABLE.as_bytes(), false).prepare(&context()).unwrap();
    let Command::Change(change) = statement.command else { panic!("it is a change") };
    let sql = translate_change(&change, &Catalog::new(&connection, Some("app"), &[]));
    connection.execute(&sql.unwrap().unwrap(), []).unwrap();
    connection
}

/// A real statement with a few words dropped, swapped for others, or replaced by any bytes.
fn mutated(choices: &mut Unstructured) -> arbitrary::Result<Vec<u8>> {
    let words = |seed: &&'static str| seed.split(' ').map(str::as_bytes).collect::<Vec<_>>();
    let mut text = words(choices.choose(SEEDS)?);
    for _ in 0..choices.int_in_range(0..=3)? {
        let index = choices.choose_index(text.len())?;
        match choices.int_in_range(0..=4)? {
            0 => text[index] = b"",
            1 => text.truncate(index + 1),
            2 => text[index] = choices.bytes(index % 5)?,
            3 => text[index] = &text[index][..text[index].len() / 2],
            _ => {
                let other = words(choices.choose(SEEDS)?);
                text.insert(index, choices.choose(&other)?);
            }
        }
    }
    Ok(text.join(&b' '))
}

#[test]
fn no_text_causes_a_panic() {
    let connection = database();
    let catalog = Catalog::new(&connection, Some("app"), &[]);
    let (cache, mut translated) = (StatementCache::default(), 0);
    for seed in 0..10_000 {
        let mut entropy = [0; 64];
        ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut entropy);
        let text = mutated(&mut Unstructured::new(&entropy)).unwrap();
        let mut script = Script::new(&text, true);
        while script.next(&context(), &cache).is_ok() && script.has_more() {}
        let is_translated = match Script::new(&text, true).prepare(&context()).map(|it| it.command)
        {
            Ok(Command::Query(query)) => query.plan(&catalog).is_ok(),
            Ok(Command::Change(change)) => translate_change(&change, &catalog).is_ok(),
            _ => false,
        };
        translated += usize::from(is_translated);
    }
    assert!(translated > 1000, "only {translated} texts got as far as a translation");
}

#[test]
fn statements_that_differ_in_their_values_share_a_translation() {
    let cache = StatementCache::default();
    let read =
        |text: &'static str| Script::new(text.as_bytes(), false).next(&context(), &cache).unwrap();
    let (first, _) = read("INSERT INTO t VALUES (1, 'a', 2.5)");
    let (second, values) = read("INSERT INTO t VALUES (-7, 'it\\'s', _binary 'b')");
    assert!(std::sync::Arc::ptr_eq(&first, &second));
    assert_eq!(values, [Value::Integer(-7), "it's".into(), Value::Blob(b"b".into())]);

    let (_, values) = read("SELECT a = 1, 2 FROM t WHERE b IN (3, 4) AND c = 5 + 6 ORDER BY 2, 1");
    assert_eq!(values, [Value::Integer(3), Value::Integer(4)]);

    let (_, values) =
        read("UPDATE t SET a = (a - 1) * 2 + 0.5, b = CASE WHEN c THEN -3 END WHERE a + 4 = 5");
    assert_eq!(values, [1, 2, 5].map(Value::Integer));
}
