//! `CAST`, `CONVERT`, and literals that name their type.

use super::cursor::Cursor;
use super::data_type::data_type;
use super::tree::{CastType, Expr};
use crate::sql::error::{Result, SqlError};
use crate::sql::types::{Collation, DataType};

impl Cursor<'_> {
    /// What is in the parentheses of `CAST`.
    pub(super) fn cast(&mut self) -> Result<Expr> {
        let operand = self.expression()?;
        self.refuse_any(&["AT TIME ZONE", "AT LOCAL"])?;
        self.expect("AS")?;
        let cast = self.cast_to_type(operand)?;
        if self.is("ARRAY") { Err(SqlError::unsupported("CAST to an ARRAY")) } else { Ok(cast) }
    }

    /// What is in the parentheses of `CONVERT`.
    pub(super) fn convert(&mut self) -> Result<Expr> {
        let operand = self.expression()?;
        match self.expect_any(&[",", "USING"])? {
            "," => self.cast_to_type(operand),
            _ => self.in_charset(operand),
        }
    }

    /// `operand` converted to the character set whose name comes next.
    pub(super) fn in_charset(&mut self, operand: Expr) -> Result<Expr> {
        let collation = Collation::of_charset(&self.name()?)?;
        Ok(cast_to_string(operand, None, Some(collation)))
    }

    fn cast_to_type(&mut self, operand: Expr) -> Result<Expr> {
        if let Some(sign) = self.eat_any(&["SIGNED", "UNSIGNED"]) {
            self.eat_any(&["INTEGER", "INT"]);
            let data_type = if sign == "SIGNED" { DataType::BIGINT } else { DataType::UNSIGNED };
            return Ok(operand.cast(data_type, None));
        }
        let strings = ["CHAR", "CHARACTER", "NCHAR", "NATIONAL CHAR", "BINARY"];
        let Some(kind) = self.eat_any(&strings) else {
            return Ok(operand.cast(self.other_cast_type()?, None));
        };
        let length = self.is("(").then(|| self.parenthesized(Self::number)).transpose()?;
        let collation = match kind {
            "BINARY" => Some(Collation::BINARY),
            "CHAR" | "CHARACTER" => self.cast_charset()?,
            _ => Some(Collation::of_charset("utf8mb3")?),
        };
        Ok(cast_to_string(operand, length, collation))
    }

    /// MySQL casts to few types. A cast to one of the others is SQLite's, and gets SQLite's type.
    fn other_cast_type(&mut self) -> Result<DataType> {
        if !self.is("NUMERIC (") && self.eat("NUMERIC") {
            return Ok(DataType::Number);
        }
        Ok(match data_type(self)? {
            DataType::Int { .. } | DataType::Boolean => DataType::Integer,
            DataType::Text(_) => DataType::Text("long"),
            DataType::Blob(_) => DataType::Blob("long"),
            data_type => data_type,
        })
    }

    fn cast_charset(&mut self) -> Result<Option<Collation>> {
        let mut by_bytes = self.eat("BINARY");
        let words = ["CHARACTER SET", "CHAR SET", "CHARSET", "ASCII", "UNICODE", "BYTE"];
        let charset = match self.eat_any(&words) {
            Some("ASCII") => "latin1".to_owned(),
            Some("UNICODE") => "ucs2".to_owned(),
            Some("BYTE") => "binary".to_owned(),
            Some(_) => self.name()?,
            None => return Ok(by_bytes.then_some(Collation::UTF8MB4_BIN)),
        };
        by_bytes |= self.eat("BINARY");
        let default = Collation::of_charset(&charset)?;
        Ok(Some(if by_bytes { default.binary_of_same_charset() } else { default }))
    }

    /// `DATE '…'`, `TIME '…'` or `TIMESTAMP '…'`, whose type has as many fractional digits as its text.
    pub(super) fn temporal_literal(&mut self) -> Result<Expr> {
        let kind = self.expect_any(&["DATE", "TIME", "TIMESTAMP"])?;
        let text = self.string()?;
        let fraction = text.rsplit_once('.').map_or("", |(_, fraction)| fraction);
        let digits = fraction.bytes().take(6).take_while(u8::is_ascii_digit).count() as u8;
        let data_type = match kind {
            "DATE" => DataType::Date,
            "TIME" => DataType::Time(digits),
            _ => DataType::DateTime(digits),
        };
        self.grow(1)?;
        let cast_type = CastType { data_type, collation: None, is_literal: true };
        Ok(Expr::Cast(Expr::text(text).into(), cast_type.into()))
    }
}

fn cast_to_string(operand: Expr, length: Option<u32>, collation: Option<Collation>) -> Expr {
    match collation {
        Some(Collation::BINARY) => {
            operand.cast(length.map_or(DataType::Blob("long"), DataType::Binary), None)
        }
        _ => operand.cast(length.map_or(DataType::Text("long"), DataType::Char), collation),
    }
}
