//! Tells the semicolon that ends a statement from those inside a trigger's body.
//!
//! The bodies of routines and events are passed over in the same way, so that they can be refused by name.

use super::token::Token;

const STATEMENT_STARTS: &[&str] = &[
    "INSERT", "REPLACE", "UPDATE", "DELETE", "SELECT", "WITH", "VALUES", "SET", "IF", "CASE",
    "SIGNAL", "DECLARE", "BEGIN", "CALL", "RETURN", "WHILE", "LOOP", "REPEAT",
];

/// Counts the blocks, such as `BEGIN … END` and `IF … END IF`, that are open in one statement.
#[derive(Default)]
pub(super) struct Blocks {
    open: usize,
    /// How many tokens have been counted.
    counted: usize,
}

impl Blocks {
    /// Whether a semicolon after these tokens is inside a block. Each call passes more of the same tokens.
    pub fn is_open_after(&mut self, source: &[u8], tokens: &[Token]) -> bool {
        let is = |index: usize, words: &[&str]| {
            tokens.get(index).is_some_and(|token| words.iter().any(|word| token.is(source, word)))
        };
        if self.counted == 0 {
            let programs = ["TRIGGER", "PROCEDURE", "FUNCTION", "EVENT"];
            let mut head = (1..10).take_while(|index| !is(*index, &["TABLE", "VIEW", "INDEX"]));
            if !is(0, &["CREATE"]) || !head.any(|index| is(index, &programs)) {
                return false;
            }
        }
        // `IF`, `CASE` and `END` count only where a statement starts. Elsewhere they are parts of expressions.
        let mut at_start = false;
        let mut case_expressions = 0_usize;
        for index in self.counted.max(1)..tokens.len() {
            let starts_statement = std::mem::take(&mut at_start);
            if is(index - 1, &["."]) {
                continue;
            }
            if is(index, &["BEGIN"]) && (starts_statement || is(index + 1, STATEMENT_STARTS)) {
                self.open += 1;
                at_start = true;
            } else if starts_statement && is(index, &["IF", "CASE", "WHILE", "LOOP", "REPEAT"]) {
                self.open += 1;
                at_start = is(index, &["LOOP", "REPEAT"]);
            } else if is(index, &["END"]) && (starts_statement || is(index + 1, &["REPEAT"])) {
                self.open = self.open.saturating_sub(1);
            } else if is(index, &["CASE"]) && !is(index - 1, &["END"]) {
                case_expressions += 1;
            } else if is(index, &["END"]) {
                case_expressions = case_expressions.saturating_sub(1);
            } else {
                at_start = is(index, &[";", ":"])
                    || is(index, &["THEN", "ELSE", "DO"]) && case_expressions == 0
                    || is(index, &["ROW"]) && is(index - 1, &["EACH"]);
            }
        }
        self.counted = tokens.len();
        self.open > 0
    }
}
