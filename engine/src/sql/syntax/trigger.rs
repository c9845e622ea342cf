//! Triggers, and the statements that only their bodies may have.

use super::cursor::Cursor;
use super::lexer::Kind;
use super::tree::{Comparison, Expr, Trigger, TriggerStep};
use crate::sql::error::{Code, Result, SqlError};

/// The statements of MySQL's stored programs that a trigger here cannot have.
const REFUSED: &[&str] = &[
    "DECLARE", "CALL", "DO", "WHILE", "LOOP", "REPEAT", "LEAVE", "ITERATE", "OPEN", "FETCH",
    "CLOSE", "RESIGNAL", "GET", "RETURN",
];

/// Each `WHEN` of a `CASE` statement gets a copy of its subject.
const MAX_SUBJECT_TOKENS: usize = 32;

impl Cursor<'_> {
    /// From after a trigger's name to its end.
    pub fn trigger(&mut self) -> Result<Trigger> {
        let timing = self.eat_any(&["BEFORE", "AFTER", "INSTEAD OF"]).unwrap_or("BEFORE");
        let event = self.expect_any(&["INSERT", "UPDATE", "DELETE"])?;
        let columns = if self.eat("OF") { self.list(Self::name)? } else { Vec::new() };
        self.expect("ON")?;
        let table = self.object_name()?;
        self.eat("FOR EACH ROW");
        self.trigger_order()?;
        let condition = self.condition("WHEN")?;
        let start = self.at;
        let mut body = Vec::new();
        self.step(&mut body)?;
        // The body may start or end inside a versioned comment, whose other end would then be missing.
        let typed = self.typed(start..self.at);
        let body_text = match memchr::memmem::find(typed, b"/*!") {
            Some(_) => String::from_utf8_lossy(&self.excerpt(start..self.at)).into_owned(),
            None => String::from_utf8_lossy(typed).into_owned(),
        };
        Ok(Trigger { timing, event, columns, table, condition, body, body_text })
    }

    /// Statements that each end in a semicolon, up to the word that ends their block.
    fn steps(&mut self) -> Result<Vec<TriggerStep>> {
        self.nested(|this| {
            let mut steps = Vec::new();
            while !this.is_any(&["END", "ELSE", "ELSEIF", "WHEN"]) {
                this.step(&mut steps)?;
                this.expect(";")?;
            }
            this.grow(1).map(|()| steps)
        })
    }

    fn step(&mut self, steps: &mut Vec<TriggerStep>) -> Result<()> {
        if let Some(word) = self.eat_any(REFUSED) {
            return Err(SqlError::unsupported(format!("{word} in a trigger")));
        }
        // A label has no effect without `LEAVE`.
        let has_label = self.is_ahead(1, ":");
        if has_label {
            self.at += 2;
            self.refuse_any(REFUSED)?;
        }
        match self.eat_any(&["BEGIN", "SET", "IF", "CASE", "SIGNAL"]) {
            Some("BEGIN") => {
                steps.append(&mut self.steps()?);
                self.expect("END")?;
                if has_label && self.is_name() {
                    self.name()?;
                }
            }
            Some("SET") => steps.append(&mut self.list(Self::trigger_assignment)?),
            Some("IF") => steps.push(self.if_statement()?),
            Some("CASE") => steps.push(self.case_statement()?),
            Some(_) => steps.push(self.signal()?),
            None => steps.push(TriggerStep::Rows(self.row_statement()?)),
        }
        Ok(())
    }

    fn trigger_assignment(&mut self) -> Result<TriggerStep> {
        let is_variable = self.kind(0) == Some(Kind::UserVariable);
        let name = if is_variable {
            self.user_variable()?
        } else {
            let column = self.is_name().then(|| self.column_name()).transpose()?;
            let row = column.as_ref().and_then(|column| column.table.as_ref());
            match (row.map(|row| row.name.to_ascii_uppercase()).as_deref(), column) {
                (Some("NEW"), Some(column)) => column.name,
                (Some("OLD"), _) => {
                    let message = "Updating of OLD row is not allowed in trigger";
                    return Err(Code::TriggerCannotChangeRow.error(message));
                }
                _ => return Err(SqlError::unsupported("SET of a system variable in a trigger")),
            }
        };
        self.expect_any(&["=", ":="])?;
        let step = if is_variable { TriggerStep::SetVariable } else { TriggerStep::SetNew };
        Ok(step(name, self.expression()?))
    }

    fn branch(&mut self) -> Result<(Expr, Vec<TriggerStep>)> {
        let condition = self.expression()?;
        self.expect("THEN")?;
        Ok((condition, self.steps()?))
    }

    fn if_statement(&mut self) -> Result<TriggerStep> {
        let mut branches = vec![self.branch()?];
        while self.eat("ELSEIF") {
            branches.push(self.branch()?);
        }
        let otherwise = if self.eat("ELSE") { self.steps()? } else { Vec::new() };
        self.expect("END IF")?;
        Ok(TriggerStep::If { branches, otherwise })
    }

    fn case_statement(&mut self) -> Result<TriggerStep> {
        let start = self.at;
        let subject = if self.is("WHEN") { None } else { Some(self.expression()?) };
        if self.at - start > MAX_SUBJECT_TOKENS {
            return Err(SqlError::unsupported("so long a subject in a CASE statement; use IF"));
        }
        let mut branches = Vec::new();
        while branches.is_empty() || self.is("WHEN") {
            self.expect("WHEN")?;
            let (mut condition, steps) = self.branch()?;
            if let Some(subject) = subject.clone() {
                condition = Expr::Compare(Comparison::Equal, subject.into(), condition.into());
            }
            branches.push((condition, steps));
        }
        let otherwise = match self.eat("ELSE") {
            true => self.steps()?,
            false => vec![TriggerStep::Signal {
                state: Code::CaseNotFound.state().to_owned(),
                message: Some(Expr::text("Case not found for CASE statement")),
                number: Some(Expr::Literal((Code::CaseNotFound as i64).into())),
            }],
        };
        self.expect("END CASE")?;
        self.grow(1).map(|()| TriggerStep::If { branches, otherwise })
    }

    fn signal(&mut self) -> Result<TriggerStep> {
        self.expect("SQLSTATE")?;
        self.eat("VALUE");
        let state = self.quoted_string()?;
        let is_valid = |byte: u8| byte.is_ascii_digit() || byte.is_ascii_uppercase();
        if state.len() != 5 || state.starts_with("00") || !state.bytes().all(is_valid) {
            return Err(Code::BadSqlState.error(format!("Bad SQLSTATE: '{state:.64}'")));
        }
        let mut message = None;
        let mut number = None;
        let mut separator = "SET";
        while self.eat(separator) {
            let item = match self.keyword().as_deref() {
                Some("MESSAGE_TEXT") => &mut message,
                Some("MYSQL_ERRNO") => &mut number,
                Some(other) => return Err(SqlError::unsupported(format!("{other:.64} in SIGNAL"))),
                None => return Err(self.expected("MESSAGE_TEXT or MYSQL_ERRNO")),
            };
            self.at += 1;
            self.expect("=")?;
            *item = Some(self.expression()?);
            separator = ",";
        }
        Ok(TriggerStep::Signal { state, message, number })
    }
}
