//! What operators work on: constants, columns, variables, subqueries and `CASE`.

use super::cursor::quote_name;
use super::lexer::Kind;
use super::plan::Input;
use super::translator::Translator;
use crate::sql::error::{Result, SqlError};
use crate::sql::types::{
    DataType, Decimal, FLOAT_DIGITS, MAX_DECIMAL_DIGITS, MAX_DECIMAL_SCALE, Value,
};

/// How tightly an operator binds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Lowest,
    Or,
    Xor,
    And,
    Not,
    Equality,
    Order,
    Bits,
    Sum,
    Product,
    Concatenation,
    Collation,
    Prefix,
}

/// A translated expression.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Expression {
    /// Empty for a constant, whose spelling depends on where it goes.
    sql: String,
    pub data_type: DataType,
    pub form: Form,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Form {
    Constant(Value<'static>),
    /// `0x41`: a blob, or a number where one is expected.
    Hexadecimal(Value<'static>),
    Slot(usize),
    Column,
    /// `(a, b)`.
    Row(Vec<Expression>),
    Other,
}

impl Expression {
    pub fn plain(sql: String) -> Expression {
        Expression::typed(sql, DataType::Any)
    }

    pub fn typed(sql: String, data_type: DataType) -> Expression {
        Expression { sql, data_type, form: Form::Other }
    }

    pub fn constant(value: Value) -> Expression {
        let data_type = match &value {
            Value::Real(_) => DataType::Double,
            Value::Decimal(digits) => Decimal::parse(digits).map_or(DataType::Double, |exact| {
                let scale = exact.scale().min(MAX_DECIMAL_SCALE.into()) as u8;
                decimal_type(exact.whole_digits() + exact.scale() > FLOAT_DIGITS.into(), scale)
            }),
            _ => DataType::Any,
        };
        Expression { sql: String::new(), data_type, form: Form::Constant(value.into_owned()) }
    }

    pub fn slot(index: usize) -> Expression {
        Expression { form: Form::Slot(index), ..Expression::plain(format!("?{}", index + 1)) }
    }

    /// Whether it is known before SQLite runs.
    pub fn is_value(&self) -> bool {
        matches!(self.form, Form::Constant(_) | Form::Hexadecimal(_) | Form::Slot(_))
    }

    /// Whether it is a column like a measurement's `time`.
    pub fn is_point_time(&self) -> bool {
        let name = self.sql.rsplit('.').next().unwrap_or_default();
        self.form == Form::Column
            && self.data_type == DataType::Integer
            && name.eq_ignore_ascii_case("`time`")
    }

    /// As it is read where a number is expected.
    pub fn numeric(self) -> Expression {
        match &self.form {
            Form::Hexadecimal(bytes @ Value::Blob(blob)) if blob.len() <= 8 => {
                let whole = DataType::Bit(64).whole(bytes).unwrap_or_default();
                Expression::constant(Value::from(whole as u64))
            }
            _ => self,
        }
    }

    /// As it is read where text is expected, which is how a client sees it.
    pub fn textual(self) -> Expression {
        match &self.form {
            Form::Constant(Value::Decimal(digits)) => Expression::constant(Value::from(&**digits)),
            _ if matches!(self.data_type, DataType::Decimal { .. } | DataType::UNSIGNED) => {
                let spelling = Value::from(self.data_type.to_string()).literal();
                Expression::plain(format!("understudy_text({}, {spelling})", self.into_sql()))
            }
            _ => self,
        }
    }

    pub fn into_sql(self) -> String {
        match self.form {
            Form::Constant(value) | Form::Hexadecimal(value) => value.literal(),
            _ => self.sql,
        }
    }

    /// With a long number as text, since SQLite would round it.
    pub fn into_exact_sql(self) -> String {
        match self.form {
            Form::Constant(Value::Decimal(digits)) if self.data_type.is_wide_decimal() => {
                Value::Text(digits).literal()
            }
            _ => self.into_sql(),
        }
    }

    /// This expression followed by more SQL.
    pub fn then(self, parts: &[&str]) -> String {
        parts.iter().fold(self.into_sql(), |sql, part| sql + " " + part)
    }
}

fn decimal_type(is_wide: bool, scale: u8) -> DataType {
    let precision = if is_wide || scale > FLOAT_DIGITS { MAX_DECIMAL_DIGITS } else { FLOAT_DIGITS };
    DataType::Decimal { precision, scale: scale.min(MAX_DECIMAL_SCALE) }
}

/// A computed decimal, given the affinity and the collation that a column of its type has.
pub(super) fn decimal_result(sql: &str, is_wide: bool, scale: u8) -> Expression {
    let data_type = decimal_type(is_wide, scale);
    if data_type.is_wide_decimal() {
        Expression::typed(format!("(CAST({sql} AS TEXT) COLLATE decimal)"), data_type)
    } else {
        Expression::typed(format!("CAST({sql} AS REAL)"), data_type)
    }
}

impl Translator<'_> {
    pub(super) fn operand(&mut self) -> Result<Expression> {
        let kind = self.cursor.kind(0);
        if let Some(value) = self.cursor.literal()? {
            return Ok(match kind {
                Some(Kind::Hexadecimal) => Expression {
                    form: Form::Hexadecimal(value.into_owned()),
                    ..Expression::plain(String::new())
                },
                _ => Expression::constant(value),
            });
        }
        if let Some(variable) = self.cursor.at_variable() {
            if self.cursor.is(":=") {
                return Err(SqlError::unsupported(":= in a query; use SET or SELECT ... INTO"));
            }
            return self.slot(Input::Variable(variable)).map(Expression::slot);
        }
        match kind {
            Some(Kind::Parameter) => {
                let number = self.cursor.tokens[self.cursor.at].link as usize;
                self.cursor.skip();
                self.slot(Input::Parameter(number)).map(Expression::slot)
            }
            Some(Kind::Symbol) if self.cursor.is("(") => self.group(),
            Some(Kind::Symbol) => self.prefixed(),
            Some(Kind::Word) if !self.cursor.is_ahead(1, ".") => self.word(),
            _ => self.column(),
        }
    }

    fn word(&mut self) -> Result<Expression> {
        let word = self.cursor.keyword().unwrap_or_default();
        let is_typed_string = self.cursor.kind(1) == Some(Kind::String);
        let constant = match word.as_str() {
            "NULL" => Value::Null,
            "TRUE" | "FALSE" => Value::from(word == "TRUE"),
            "NOT" | "BINARY" => return self.prefixed(),
            "CASE" => return self.case(),
            "EXISTS" => {
                self.cursor.skip();
                let (sql, _) = self.parenthesized(Self::select)?;
                return Ok(Expression::plain(format!("EXISTS ({sql})")));
            }
            "DATE" | "TIME" | "TIMESTAMP" if is_typed_string => {
                let data_type = self.cursor.data_type()?;
                let text = self.cursor.string()?;
                return Ok(Expression::typed(
                    data_type.comparable(text.into()).literal(),
                    data_type,
                ));
            }
            _ if self.cursor.is_ahead(1, "(") || needs_no_parentheses(&word) => {
                return self.call(&word);
            }
            _ => return self.column(),
        };
        self.cursor.skip();
        Ok(Expression::constant(constant))
    }

    fn prefixed(&mut self) -> Result<Expression> {
        let Some(prefix) = self.cursor.eat_any(&["NOT", "-", "+", "~", "!", "BINARY"]) else {
            return Err(self.cursor.expected("an expression"));
        };
        let operand =
            self.tighter_than(if prefix == "NOT" { Level::Not } else { Level::Prefix })?;
        Ok(match (prefix, operand.data_type.clone()) {
            ("+", _) if operand.is_value() => operand,
            ("-", ref decimal @ DataType::Decimal { scale, .. }) => {
                let sql = format!("decimal_sub(0, {})", operand.into_exact_sql());
                decimal_result(&sql, decimal.is_wide_decimal(), scale)
            }
            ("!", _) => Expression::plain(format!("(NOT {})", operand.into_sql())),
            ("BINARY", _) => Expression::plain(operand.then(&["COLLATE BINARY"])),
            _ => Expression::plain(format!("{prefix} {}", operand.numeric().into_sql())),
        })
    }

    pub(super) fn is_subquery(&self) -> bool {
        let mut inside = self.cursor.clone();
        if !inside.eat("(") {
            return false;
        }
        // `((SELECT 1) UNION (SELECT 2))` is one, and `((SELECT 1) + 2)` is not.
        if inside.is("(") {
            inside.skip();
            return inside.is_any(&["UNION", "EXCEPT", "INTERSECT", "ORDER", "LIMIT"]);
        }
        inside.is_any(&["SELECT", "WITH", "VALUES ROW"])
            || inside.is("VALUES") && self.excluded_alias.is_none()
    }

    fn group(&mut self) -> Result<Expression> {
        if self.is_subquery() {
            let (sql, fields) = self.parenthesized(Self::select)?;
            let data_type = fields.into_iter().next().map(|field| field.data_type);
            return Ok(same_type(format!("({sql})"), data_type.unwrap_or_default()));
        }
        let mut items = self.parenthesized(|this| this.list(Self::expression))?;
        if items.len() == 1 {
            let inner = items.remove(0);
            let sql = if inner.is_value() { inner.sql } else { format!("({})", inner.sql) };
            return Ok(Expression { sql, ..inner });
        }
        let parts: Vec<_> = items.iter().cloned().map(Expression::into_sql).collect();
        // Rows do not nest, and keeping those that seem to would copy them at each level.
        if items.iter().any(|item| matches!(item.form, Form::Row(_))) {
            return Err(self.cursor.expected("a row of single values"));
        }
        Ok(Expression {
            form: Form::Row(items),
            ..Expression::plain(format!("({})", parts.join(", ")))
        })
    }

    fn column(&mut self) -> Result<Expression> {
        if !self.cursor.is_name() {
            return Err(self.cursor.expected("an expression"));
        }
        let (mut relation, mut name) = self.cursor.qualified_name()?;
        // The database of `database.table.column` is settled by FROM.
        if self.cursor.eat(".") {
            relation = Some(std::mem::replace(&mut name, self.cursor.name()?));
        }
        if let (Some(relation), Some(alias)) = (&mut relation, &self.excluded_alias)
            && relation.eq_ignore_ascii_case(alias)
        {
            "excluded".clone_into(relation);
        }
        self.survey.columns_named += 1;
        Ok(self.column_of(relation.as_deref(), &name))
    }

    pub(super) fn column_of(&self, relation: Option<&str>, name: &str) -> Expression {
        let qualifier = relation.map(|relation| quote_name(relation) + ".").unwrap_or_default();
        let data_type = self.column_type(relation, name);
        Expression { sql: qualifier + &quote_name(name), data_type, form: Form::Column }
    }

    fn case(&mut self) -> Result<Expression> {
        self.cursor.expect("CASE")?;
        let subject = if self.cursor.is("WHEN") { None } else { Some(self.expression()?) };
        let (mut leads, mut branches) = (Vec::new(), Vec::new());
        while self.cursor.eat("WHEN") {
            let condition = self.expression()?;
            let condition = match &subject {
                Some(subject) => self.beside(subject, condition)?,
                None => condition.into_sql(),
            };
            self.cursor.expect("THEN")?;
            leads.push(format!(" WHEN {condition} THEN "));
            branches.push(self.expression()?);
        }
        if self.cursor.eat("ELSE") {
            leads.push(" ELSE ".to_owned());
            branches.push(self.expression()?);
        }
        self.cursor.expect("END")?;
        let (branches, data_type) = self.alternatives(branches)?;
        let body: String = leads.into_iter().zip(branches).map(|(lead, it)| lead + &it).collect();
        let subject = subject.map(Expression::into_sql).unwrap_or_default();
        Ok(same_type(format!("CASE {subject}{body} END"), data_type))
    }

    /// Expressions of which one becomes the result, in one form, and the type of that result.
    pub(super) fn alternatives(&mut self, all: Vec<Expression>) -> Result<(Vec<String>, DataType)> {
        let leader = all.iter().find(|it| !it.is_value() && it.data_type.has_own_form());
        let data_type = leader.map(|leader| leader.data_type.clone()).unwrap_or_default();
        let is_mixed = all.iter().any(|other| other.data_type.is_text());
        let leader =
            Expression::typed(String::new(), if is_mixed { DataType::Any } else { data_type });
        let all: Result<_> = all.into_iter().map(|it| self.beside(&leader, it)).collect();
        Ok((all?, leader.data_type))
    }
}

/// An expression that hands on a value of `data_type`, but not its column's way of comparing.
pub(super) fn same_type(sql: String, data_type: DataType) -> Expression {
    match data_type {
        DataType::Decimal { scale, .. } if data_type.is_wide_decimal() => {
            decimal_result(&sql, true, scale)
        }
        _ if data_type.has_own_form() => Expression::typed(sql, data_type),
        _ => Expression::plain(sql),
    }
}

pub(super) fn needs_no_parentheses(word: &str) -> bool {
    let words = ["CURRENT_TIMESTAMP", "CURRENT_DATE", "CURRENT_TIME", "CURRENT_USER"];
    words.contains(&word)
        || ["LOCALTIME", "LOCALTIMESTAMP", "UTC_TIMESTAMP", "UTC_DATE", "UTC_TIME"].contains(&word)
}
