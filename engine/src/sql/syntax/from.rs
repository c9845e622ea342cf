//! What follows `FROM`: tables, subqueries, table functions and their joins.

use super::cursor::Cursor;
use super::data_type::data_type;
use super::tree::{
    IndexHint, Join, JoinCondition, JoinKind, JsonColumn, JsonTable, Source, TableReference,
};
use crate::sql::error::{Code, Result, SqlError};

/// SQLite's limit on the tables of a join.
const MAX_JOINED: usize = 64;

/// A source, with how it is joined to those before it.
struct Link {
    kind: JoinKind,
    source: Source,
    condition: JoinCondition,
}

impl Cursor<'_> {
    pub(super) fn sources(&mut self) -> Result<Source> {
        let mut tables = 0;
        let source = self.comma_joins(&mut tables)?;
        self.grow(tables)?;
        Ok(source)
    }

    /// A comma binds less tightly than `JOIN`.
    fn comma_joins(&mut self, tables: &mut usize) -> Result<Source> {
        let mut links = Vec::new();
        while links.is_empty() || self.eat(",") {
            let source = self.joins(tables)?;
            links.push(Link { kind: JoinKind::Inner, source, condition: JoinCondition::None });
        }
        Ok(joined(links))
    }

    /// A condition belongs to the last join that has none yet, so `a JOIN b JOIN c ON x ON y` is
    /// `a JOIN (b JOIN c ON x) ON y`. Joins that never get one are read from left to right.
    fn joins(&mut self, tables: &mut usize) -> Result<Source> {
        let mut links = Vec::new();
        let mut next = Some((JoinKind::Inner, JoinCondition::None));
        while let Some((kind, condition)) = next {
            links.push(Link { kind, source: self.source(tables)?, condition });
            self.join_conditions(&mut links)?;
            next = self.join_operator()?;
        }
        Ok(joined(links))
    }

    fn join_conditions(&mut self, links: &mut Vec<Link>) -> Result<()> {
        let is_open = |link: &Link| matches!(link.condition, JoinCondition::None);
        while let Some(open) = links.iter().rposition(is_open).filter(|index| *index > 0) {
            let is_upsert = self.is_any(&["ON DUPLICATE KEY", "ON CONFLICT (", "ON CONFLICT DO"]);
            let condition = if self.eat("USING") {
                JoinCondition::Using(self.name_list()?)
            } else if !is_upsert && self.eat("ON") {
                JoinCondition::On(self.expression()?)
            } else {
                break;
            };
            let kind = links[open].kind;
            let source = joined(links.split_off(open));
            links.push(Link { kind, source, condition });
        }
        Ok(())
    }

    fn join_operator(&mut self) -> Result<Option<(JoinKind, JoinCondition)>> {
        let start = self.at;
        if self.eat("STRAIGHT_JOIN") {
            return Ok(Some((JoinKind::Inner, JoinCondition::None)));
        }
        let condition =
            if self.eat("NATURAL") { JoinCondition::Natural } else { JoinCondition::None };
        let kind = match self.eat_any(&["LEFT", "RIGHT", "FULL", "INNER", "CROSS"]) {
            Some("LEFT") => JoinKind::Left,
            Some("RIGHT") => JoinKind::Right,
            Some("FULL") => JoinKind::Full,
            _ => JoinKind::Inner,
        };
        if kind != JoinKind::Inner {
            self.eat("OUTER");
        }
        if self.at == start && !self.is("JOIN") {
            return Ok(None);
        }
        self.expect("JOIN").map(|()| Some((kind, condition)))
    }

    fn source(&mut self, tables: &mut usize) -> Result<Source> {
        if self.is("(") && !self.is_subquery() {
            return self.nested(|this| this.parenthesized(|this| this.comma_joins(tables)));
        }
        *tables += 1;
        if *tables > MAX_JOINED {
            Err(Code::Other.error(format!("a join has at most {MAX_JOINED} tables")))
        } else if self.is("(") {
            self.derived_table()
        } else if self.is("LATERAL (") {
            Err(SqlError::unsupported("LATERAL"))
        } else if self.eat("JSON_TABLE (") {
            self.json_table()
        } else {
            self.aliased_source()
        }
    }

    fn derived_table(&mut self) -> Result<Source> {
        let query = self.subquery()?;
        Ok(Source::Derived { query, alias: self.alias()?, columns: self.optional_name_list()? })
    }

    /// A table or a table function, without an alias.
    pub(super) fn named_source(&mut self) -> Result<Source> {
        if !self.is_name() && !self.is_string() && !self.is_ahead(1, ".") {
            return Err(self.expected("a table"));
        }
        let name = self.object_name()?;
        if self.is("(") {
            return Ok(Source::Function { name, arguments: self.arguments()?, alias: None });
        }
        self.refuse_any(&["PARTITION"])?;
        Ok(Source::Table(name.into()))
    }

    pub(super) fn aliased_source(&mut self) -> Result<Source> {
        let mut source = self.named_source()?;
        if let Source::Function { alias, .. } | Source::Table(TableReference { alias, .. }) =
            &mut source
        {
            *alias = self.alias()?;
        }
        if let Source::Table(table) = &mut source {
            table.hints = self.index_hints()?;
        }
        Ok(source)
    }

    fn index_hints(&mut self) -> Result<Vec<IndexHint>> {
        let mut hints = Vec::new();
        while self.eat_any(&["USE", "FORCE", "IGNORE"]).is_some() {
            self.expect_any(&["INDEX", "KEY"])?;
            self.eat_any(&["FOR JOIN", "FOR ORDER BY", "FOR GROUP BY"]);
            hints.push(IndexHint::Advice(self.optional_list(Self::name)?));
        }
        if self.eat("INDEXED BY") {
            hints.push(IndexHint::IndexedBy(self.name()?));
        } else if self.eat("NOT INDEXED") {
            hints.push(IndexHint::NotIndexed);
        }
        Ok(hints)
    }

    /// What follows `JSON_TABLE(`.
    fn json_table(&mut self) -> Result<Source> {
        let document = self.expression()?;
        self.expect(",")?;
        let path = self.text_constant()?;
        self.expect("COLUMNS (")?;
        let columns = self.columns(Self::json_column)?;
        self.expect(") )")?;
        let alias = self.alias()?.ok_or_else(|| self.expected("an alias for JSON_TABLE"))?;
        Ok(Source::JsonTable(JsonTable { document, path, columns, alias }.into()))
    }

    fn json_column(&mut self) -> Result<(String, JsonColumn)> {
        let refuse = |what| Err(SqlError::unsupported(format!("{what} in JSON_TABLE")));
        if self.is("NESTED PATH") {
            return refuse("NESTED PATH");
        }
        let name = self.name()?;
        if self.eat("FOR ORDINALITY") {
            return Ok((name, JsonColumn::Ordinality));
        }
        let data_type = data_type(self)?;
        if self.is_any(&["CHARACTER SET", "CHARSET", "COLLATE"]) {
            return refuse("CHARACTER SET or COLLATE");
        }
        let exists = self.expect_any(&["PATH", "EXISTS PATH"])? == "EXISTS PATH";
        let path = self.text_constant()?;
        while self.eat_any(&["NULL ON EMPTY", "NULL ON ERROR"]).is_some() {}
        if self.is_any(&["DEFAULT", "ERROR ON"]) {
            return refuse("anything but NULL for ON EMPTY or ON ERROR");
        }
        let column = match exists {
            true => JsonColumn::Exists { data_type, path },
            false => JsonColumn::Value { data_type, path },
        };
        Ok((name, column))
    }
}

/// Joins the sources from left to right. The first one's kind and condition are not used.
fn joined(links: Vec<Link>) -> Source {
    let mut links = links.into_iter();
    let first = links.next().expect("a join starts with a source").source;
    links.fold(first, |left, Link { kind, source: right, condition }| {
        Source::Join(Join { kind, left, right, condition }.into())
    })
}
