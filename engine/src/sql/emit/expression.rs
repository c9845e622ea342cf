//! Writes expressions. Every operator gets parentheses, so SQLite's precedence plays no part.

use super::Emitter;
use super::tree::{Aggregation, Callee, Expr, Operation, Window};
use crate::sql::builtins::Signature;
use crate::sql::types::Value;

/// SQLite makes a chain of operators into a tree as high as the chain is long, and limits that height.
const LONGEST_CHAIN: usize = 16;

impl Emitter {
    pub(super) fn expression(&mut self, expr: &Expr) {
        if self.is_full() {
            return;
        }
        let operands = expr.operands();
        match expr.operation() {
            Operation::Constant(value) | Operation::Bits(value) => self.push(&value.literal()),
            Operation::Slot(index) => self.push(&format!("?{}", index + 1)),
            Operation::Column(column) => {
                if !column.relation.is_empty() {
                    self.name(&column.relation);
                    self.push(".");
                }
                self.name(&column.name);
            }
            Operation::Call(callee, aggregation) => {
                self.call(callee, operands, aggregation.as_deref());
            }
            Operation::Infix(operator) => self.chain(operator, operands),
            Operation::Subquery(subquery) => self.subquery(&subquery.query),
            Operation::Raise(action) => {
                self.push("RAISE(");
                self.push(action);
                self.list(", ", operands, Emitter::expression);
                self.push(")");
            }
            operation => {
                self.push("(");
                self.operation(operation, operands);
                self.push(")");
            }
        }
    }

    fn operation(&mut self, operation: &Operation, operands: &[Expr]) {
        match operation {
            Operation::Sqlite(text) => self.push(text),
            Operation::Truncate => {
                self.list("CAST(", operands, Emitter::expression);
                self.push(" AS INTEGER)");
            }
            Operation::Row => self.expressions(operands),
            Operation::Prefix(operator) => self.list(operator, operands, Emitter::expression),
            Operation::Exists(subquery) => {
                self.push("EXISTS ");
                self.subquery(&subquery.query);
            }
            Operation::Case { has_subject } => self.case(*has_subject, operands),
            suffix => {
                self.expression(&operands[0]);
                self.suffix(suffix, &operands[1..]);
            }
        }
    }

    /// Writes what follows the first operand.
    fn suffix(&mut self, operation: &Operation, rest: &[Expr]) {
        match operation {
            Operation::Postfix(operator) => self.push(operator),
            Operation::Collate(name) => {
                self.push(" COLLATE ");
                self.push(name);
            }
            Operation::Between => {
                self.list(" BETWEEN ", &rest[..1], Emitter::expression);
                self.list(" AND ", &rest[1..], Emitter::expression);
            }
            Operation::InQuery(subquery) => {
                self.push(" IN ");
                self.subquery(&subquery.query);
            }
            _ => {
                self.push(" IN (");
                self.expressions(rest);
                self.push(")");
            }
        }
    }

    fn chain(&mut self, operator: &str, operands: &[Expr]) {
        self.push("(");
        for (index, part) in operands.chunks(operands.len().div_ceil(LONGEST_CHAIN)).enumerate() {
            self.push(if index == 0 { "" } else { operator });
            match part {
                [operand] => self.expression(operand),
                _ => self.chain(operator, part),
            }
        }
        self.push(")");
    }

    fn case(&mut self, has_subject: bool, operands: &[Expr]) {
        let (subject, branches) = operands.split_at(has_subject.into());
        self.push("CASE ");
        self.expressions(subject);
        for branch in branches.chunks(2) {
            let leads: &[_] = if branch.len() == 2 { &[" WHEN ", " THEN "] } else { &[" ELSE "] };
            for (lead, part) in leads.iter().zip(branch) {
                self.push(lead);
                self.expression(part);
            }
        }
        self.push(" END");
    }

    fn call(&mut self, callee: &Callee, arguments: &[Expr], aggregation: Option<&Aggregation>) {
        let distinct = aggregation.is_some_and(|it| it.distinct);
        match callee {
            Callee::Sqlite(name) => {
                self.name(name);
                self.push(if distinct { "(DISTINCT " } else { "(" });
                self.expressions(arguments);
            }
            Callee::Builtin(function, result) => {
                let types = arguments.iter().map(|argument| &argument.of);
                let signature = Signature::text(function, distinct, result, types);
                self.push(self.caller.sqlite_function(function));
                self.push("(");
                self.push(&Value::from(signature).literal());
                self.list(", ", arguments, Emitter::expression);
            }
        }
        let Some(Aggregation { order, filter, window, .. }) = aggregation else {
            return self.push(")");
        };
        self.order(order);
        self.push(")");
        self.clause(" FILTER (WHERE ", filter);
        self.push(if filter.is_some() { ")" } else { "" });
        self.list(" OVER ", window.as_slice(), Emitter::window);
    }

    fn window(&mut self, window: &Window) {
        self.push("(");
        self.list("PARTITION BY ", &window.partition, Emitter::expression);
        self.order(&window.order);
        if let Some(frame) = &window.frame {
            self.push(" ");
            self.push(frame.unit);
            for (lead, (offset, words)) in [" BETWEEN ", " AND "].into_iter().zip(&frame.bounds) {
                self.push(lead);
                self.clause("", offset);
                self.push(" ");
                self.push(words);
            }
            self.push(" ");
            self.push(frame.exclusion);
        }
        self.push(")");
    }
}
