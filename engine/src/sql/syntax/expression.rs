//! Operators, by MySQL's precedence.

use super::cursor::{Cursor, MAX_HEIGHT, too_high};
use super::lexer::Kind;
use super::tree::{Comparison, Expr, Operator, Ordering, Query};
use crate::sql::error::Result;

/// How tightly an operator binds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Lowest,
    Or,
    Xor,
    And,
    Not,
    Comparison,
    /// `IN`, `LIKE` and `BETWEEN`. MySQL's manual ranks them with `=` or below it, but its parser reads
    /// `a = b IN (c)` as `a = (b IN (c))`.
    Predicate,
    BitOr,
    BitAnd,
    Shift,
    Sum,
    Product,
    BitXor,
    Concatenation,
    Prefix,
    Suffix,
}

/// An operator that follows an operand.
#[derive(Clone, Copy, PartialEq)]
enum Infix {
    And,
    Or,
    Binary(Operator),
    Compare(Comparison),
    Is,
    /// SQLite's `ISNULL` or `NOTNULL`.
    NullTest {
        negated: bool,
    },
    /// The `NOT` of `NOT IN` and its like.
    Not,
    In,
    Between,
    Like,
    Regexp,
    SoundsLike,
    MemberOf,
    Concatenate,
    Extract {
        unquotes: bool,
    },
    Collate,
}

impl Cursor<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        self.tighter_than(Level::Lowest)
    }

    /// One term of `ORDER BY`.
    pub fn ordering(&mut self) -> Result<Ordering> {
        let key = self.expression()?;
        let descending = self.eat_any(&["ASC", "DESC"]) == Some("DESC");
        let nulls = self.eat_any(&["NULLS FIRST", "NULLS LAST"]);
        Ok(Ordering { key, descending, nulls_first: nulls.map(|nulls| nulls == "NULLS FIRST") })
    }

    /// `WHERE`, `HAVING` or the like with its expression, if that comes next.
    pub fn condition(&mut self, keyword: &str) -> Result<Option<Expr>> {
        self.eat(keyword).then(|| self.expression()).transpose()
    }

    /// `(a, b)` or `()`.
    pub(super) fn arguments(&mut self) -> Result<Vec<Expr>> {
        self.optional_list(Self::expression)
    }

    /// An expression that ends before the first operator that binds no tighter than `floor`.
    pub(super) fn tighter_than(&mut self, floor: Level) -> Result<Expr> {
        self.nested(|this| {
            let mut ceiling = if this.is("NOT") { Level::Not } else { Level::Suffix };
            let mut left = this.primary()?;
            this.grow(1)?;
            while let Some((level, infix)) = this.infix()
                && floor < level
                && level <= ceiling
            {
                ceiling = this.ceiling_after(level, infix);
                left = this.operation(left, level, infix)?;
                this.grow(1)?;
            }
            Ok(left)
        })
    }

    /// The tightest operator that may take the result of the next one as its left operand. In MySQL,
    /// `a IN (b) + 1`, `a LIKE b LIKE c` and `a IS TRUE = b` are not expressions.
    fn ceiling_after(&self, level: Level, infix: Infix) -> Level {
        let tested = 1 + usize::from(self.is_ahead(1, "NOT"));
        let is_truth = || ["TRUE", "FALSE", "UNKNOWN"].iter().any(|it| self.is_ahead(tested, it));
        match level {
            Level::Comparison if infix == Infix::Is && is_truth() => Level::Not,
            Level::Predicate => Level::Comparison,
            // A unit ends an interval, so the `*` of `a + INTERVAL 1 DAY * 2` takes the sum.
            Level::Sum => Level::BitXor,
            _ => level,
        }
    }

    fn infix(&self) -> Option<(Level, Infix)> {
        let token = self.tokens.get(self.at)?;
        let binary = |level, operator| (level, Infix::Binary(operator));
        let compare = |comparison| (Level::Comparison, Infix::Compare(comparison));
        let predicate = |infix| (Level::Predicate, infix);
        let keyword = self.keyword();
        let text = match &keyword {
            Some(word) => word.as_bytes(),
            None if token.kind == Kind::Symbol => token.text(self.text),
            None => return None,
        };
        Some(match text {
            b"||" if self.quoting.pipes_as_concat => (Level::Concatenation, Infix::Concatenate),
            b"||" => binary(Level::Or, Operator::Pipes),
            b"OR" => (Level::Or, Infix::Or),
            b"XOR" => binary(Level::Xor, Operator::Xor),
            b"AND" | b"&&" => (Level::And, Infix::And),
            b"=" | b"==" => compare(Comparison::Equal),
            b"<>" | b"!=" => compare(Comparison::NotEqual),
            b"<" => compare(Comparison::Less),
            b"<=" => compare(Comparison::LessOrEqual),
            b">" => compare(Comparison::Greater),
            b">=" => compare(Comparison::GreaterOrEqual),
            b"<=>" => compare(Comparison::Same),
            b"IS" => (Level::Comparison, Infix::Is),
            b"ISNULL" => (Level::Comparison, Infix::NullTest { negated: false }),
            b"NOTNULL" => (Level::Comparison, Infix::NullTest { negated: true }),
            b"NOT" if self.is_negated_predicate() => predicate(Infix::Not),
            b"IN" => predicate(Infix::In),
            b"BETWEEN" => predicate(Infix::Between),
            b"LIKE" => predicate(Infix::Like),
            b"REGEXP" | b"RLIKE" => predicate(Infix::Regexp),
            b"SOUNDS" if self.is_ahead(1, "LIKE") => predicate(Infix::SoundsLike),
            b"MEMBER" if self.is_any(&["MEMBER OF", "MEMBER ("]) => predicate(Infix::MemberOf),
            b"GLOB" if !self.could_be_alias() => binary(Level::Predicate, Operator::Glob),
            b"MATCH" => binary(Level::Predicate, Operator::Match),
            b"|" => binary(Level::BitOr, Operator::BitOr),
            b"&" => binary(Level::BitAnd, Operator::BitAnd),
            b"<<" => binary(Level::Shift, Operator::ShiftLeft),
            b">>" => binary(Level::Shift, Operator::ShiftRight),
            b"+" => binary(Level::Sum, Operator::Add),
            b"-" => binary(Level::Sum, Operator::Subtract),
            b"*" => binary(Level::Product, Operator::Multiply),
            b"/" => binary(Level::Product, Operator::Divide),
            b"DIV" => binary(Level::Product, Operator::IntegerDivide),
            b"%" | b"MOD" => binary(Level::Product, Operator::Modulo),
            b"^" => binary(Level::BitXor, Operator::BitXor),
            b"->" => (Level::Suffix, Infix::Extract { unquotes: false }),
            b"->>" => (Level::Suffix, Infix::Extract { unquotes: true }),
            b"COLLATE" => (Level::Suffix, Infix::Collate),
            _ => return None,
        })
    }

    fn is_negated_predicate(&self) -> bool {
        let predicates = ["IN", "BETWEEN", "LIKE", "REGEXP", "RLIKE", "GLOB", "MATCH"];
        predicates.iter().any(|word| self.is_ahead(1, word))
    }

    /// Reads the operator that comes next, and all that belongs to it.
    fn operation(&mut self, left: Expr, level: Level, infix: Infix) -> Result<Expr> {
        self.at += 1;
        match infix {
            Infix::And => self.run_of(left, level, infix).map(Expr::And),
            Infix::Or => self.run_of(left, level, infix).map(Expr::Or),
            Infix::Binary(operator) => self.binary(left, level, operator),
            Infix::Compare(comparison) => self.comparison(left, comparison),
            Infix::Is => self.is_test(left),
            Infix::NullTest { negated } => self.negated_if(negated, Expr::Is(left.into(), None)),
            Infix::Not => self.negated_predicate(left),
            Infix::In => self.membership(left),
            Infix::Between => self.between(left),
            Infix::Like => self.like(left),
            Infix::Regexp => self.binary_call("regexp_like", left, level),
            Infix::SoundsLike => self.sounds_like(left),
            Infix::MemberOf => {
                self.eat("OF");
                self.binary_call("member_of", left, Level::Suffix)
            }
            Infix::Concatenate => self.binary_call("concat", left, level),
            Infix::Extract { unquotes } => self.json_extraction(left, unquotes),
            Infix::Collate => self.collation().map(|it| Expr::Collate(left.into(), it)),
        }
    }

    fn run_of(&mut self, first: Expr, level: Level, infix: Infix) -> Result<Vec<Expr>> {
        let mut operands = vec![first, self.tighter_than(level)?];
        while self.infix() == Some((level, infix)) {
            // SQLite makes a tree of the run, with a level for each operator.
            if operands.len() == MAX_HEIGHT {
                return Err(too_high());
            }
            self.at += 1;
            operands.push(self.tighter_than(level)?);
        }
        Ok(operands)
    }

    fn binary(&mut self, left: Expr, level: Level, operator: Operator) -> Result<Expr> {
        if level == Level::Sum && self.is_interval() {
            return self.shifted(left, operator == Operator::Subtract);
        }
        Ok(Expr::Binary(operator, left.into(), self.tighter_than(level)?.into()))
    }

    fn binary_call(&mut self, name: &str, left: Expr, level: Level) -> Result<Expr> {
        Ok(Expr::call(name, vec![left, self.tighter_than(level)?]))
    }

    fn comparison(&mut self, left: Expr, comparison: Comparison) -> Result<Expr> {
        if self.is_any(&["ANY (", "SOME (", "ALL ("]) && comparison != Comparison::Same {
            let all = self.eat_any(&["ANY", "SOME", "ALL"]) == Some("ALL");
            let query = self.subquery()?;
            return Ok(Expr::Quantified { comparison, all, operand: left.into(), query });
        }
        Ok(Expr::Compare(comparison, left.into(), self.tighter_than(Level::Comparison)?.into()))
    }

    fn negated_if(&mut self, negated: bool, expr: Expr) -> Result<Expr> {
        self.grow(negated.into())?;
        Ok(if negated { Expr::Not(expr.into()) } else { expr })
    }

    fn negated_predicate(&mut self, left: Expr) -> Result<Expr> {
        let (level, infix) = self.infix().ok_or_else(|| self.expected("a pattern"))?;
        let predicate = self.operation(left, level, infix)?;
        self.negated_if(true, predicate)
    }

    fn is_test(&mut self, left: Expr) -> Result<Expr> {
        let mut negated = self.eat("NOT");
        let test = match self.eat_any(&["NULL", "UNKNOWN", "TRUE", "FALSE"]) {
            Some("NULL" | "UNKNOWN") => Expr::Is(left.into(), None),
            Some(truth) => Expr::Is(left.into(), Some(truth == "TRUE")),
            None => {
                negated ^= self.eat("DISTINCT FROM");
                self.comparison(left, Comparison::Same)?
            }
        };
        self.negated_if(negated, test)
    }

    fn membership(&mut self, left: Expr) -> Result<Expr> {
        let query = if self.is_subquery() {
            self.subquery()?
        } else if self.is("(") {
            return Ok(Expr::InList(left.into(), self.arguments()?));
        } else {
            // SQLite takes a table or a table function here.
            Query::of_source(self.named_source()?).into()
        };
        let comparison = Comparison::Equal;
        Ok(Expr::Quantified { comparison, all: false, operand: left.into(), query })
    }

    fn between(&mut self, operand: Expr) -> Result<Expr> {
        let lower = self.tighter_than(Level::Predicate)?;
        self.expect("AND")?;
        let upper = self.tighter_than(Level::Comparison)?;
        Ok(Expr::Between(Box::new([operand, lower, upper])))
    }

    fn like(&mut self, operand: Expr) -> Result<Expr> {
        let pattern = self.tighter_than(Level::BitXor)?.into();
        let escape = self.eat("ESCAPE").then(|| self.tighter_than(Level::BitXor)).transpose()?;
        Ok(Expr::Like { operand: operand.into(), pattern, escape: escape.map(Box::new) })
    }

    fn sounds_like(&mut self, left: Expr) -> Result<Expr> {
        self.expect("LIKE")?;
        let right = self.tighter_than(Level::Predicate)?;
        self.grow(1)?;
        let [left, right] = [left, right].map(|side| Expr::call("soundex", vec![side]).into());
        Ok(Expr::Compare(Comparison::Equal, left, right))
    }

    fn json_extraction(&mut self, document: Expr, unquotes: bool) -> Result<Expr> {
        // A second string does not continue the path: it is an alias.
        let path = if self.is_string() { Expr::text(self.string()?) } else { self.operand()? };
        let extracted = Expr::call("json_extract", vec![document, path]);
        self.grow(unquotes.into())?;
        Ok(if unquotes { Expr::call("json_unquote", vec![extracted]) } else { extracted })
    }
}
