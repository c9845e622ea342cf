//! Windows, and what else may follow the parentheses of a call.

use super::cursor::Cursor;
use super::expression::Level;
use super::tree::{Call, Expr, Frame, Window};
use crate::sql::error::{Result, SqlError};

const FRAME_UNITS: &[&str] = &["ROWS", "RANGE", "GROUPS"];
const EXCLUSIONS: &[&str] =
    &["EXCLUDE NO OTHERS", "EXCLUDE CURRENT ROW", "EXCLUDE GROUP", "EXCLUDE TIES"];

impl Cursor<'_> {
    pub(super) fn filter_and_window(&mut self, call: &mut Call) -> Result<()> {
        if self.eat("FILTER ( WHERE") {
            call.filter = Some(self.expression()?);
            self.expect(")")?;
        }
        if call.name == "nth_value" {
            self.refuse_any(&["FROM LAST"])?;
            self.eat("FROM FIRST");
        }
        self.refuse_any(&["IGNORE NULLS"])?;
        self.eat("RESPECT NULLS");
        if self.eat("OVER") {
            call.window = Some(match self.is("(") {
                true => self.nested(Self::window)?,
                false => Window { base: Some(self.name()?), ..Window::default() },
            });
        }
        Ok(())
    }

    /// A window's definition, with its parentheses.
    pub(super) fn window(&mut self) -> Result<Window> {
        self.expect("(")?;
        let mut window = Window::default();
        if self.is_name() && !self.is_any(FRAME_UNITS) {
            window.base = Some(self.name()?);
        }
        if self.eat("PARTITION BY") {
            window.partition = self.list(Self::expression)?;
        }
        window.order = self.order_by()?;
        window.frame = self.eat_any(FRAME_UNITS).map(|unit| self.frame(unit)).transpose()?;
        self.expect(")")?;
        Ok(window)
    }

    fn frame(&mut self, unit: &'static str) -> Result<Frame<Expr>> {
        let has_end = self.eat("BETWEEN");
        let start = self.frame_bound()?;
        let mut end = (None, "CURRENT ROW");
        if has_end {
            self.expect("AND")?;
            end = self.frame_bound()?;
        }
        let exclusion = self.eat_any(EXCLUSIONS).unwrap_or_default();
        Ok(Frame { unit, bounds: [start, end], exclusion })
    }

    fn frame_bound(&mut self) -> Result<(Option<Expr>, &'static str)> {
        let fixed = ["UNBOUNDED PRECEDING", "UNBOUNDED FOLLOWING", "CURRENT ROW"];
        if let Some(words) = self.eat_any(&fixed) {
            return Ok((None, words));
        } else if self.is("INTERVAL") {
            return Err(SqlError::unsupported("INTERVAL in a window's frame"));
        }
        let offset = self.tighter_than(Level::And)?;
        Ok((Some(offset), self.expect_any(&["PRECEDING", "FOLLOWING"])?))
    }
}
