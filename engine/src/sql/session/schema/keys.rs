//! Turns the definitions of keys into the indexes and constraints of a [`Draft`].

use super::columns::duplicate_column;
use super::draft::{Draft, Use, formula};
use super::{check_not_hidden, nothing_to_drop};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Column, ForeignKey, Index, KeyPart, PRIMARY, same_name};
use crate::sql::syntax::definition::{
    ForeignKeyDefinition, KeyDefinition, KeyKind, KeyPartDefinition, Keyed,
};
use crate::sql::types::DataType;

/// The most characters or bytes that a column holds, if a key can have a prefix of it.
pub(super) fn string_length(column: &Column) -> Option<u32> {
    use DataType::{Any, Binary, Blob, Char, Text, Varbinary, Varchar};
    match column.data_type {
        Char(length) | Varchar(length) | Binary(length) | Varbinary(length) => Some(length),
        Text(_) | Blob(_) | Any => Some(u32::MAX),
        _ => None,
    }
}

/// Whether `index` takes the place of one that would be made for a foreign key on these columns.
fn can_replace_implicit(index: &Index, columns: &[String]) -> bool {
    index.starts_with(columns) && index.parts[..columns.len()].iter().all(|part| !part.descending)
}

impl Draft<'_> {
    fn key_column(&self, name: &str) -> Result<&Column> {
        self.table.column(name).ok_or_else(|| {
            Code::UnknownKeyColumn.error(format!("Key column '{name}' doesn't exist in table"))
        })
    }

    fn key_part(&self, part: &KeyPartDefinition, kind: KeyKind) -> Result<KeyPart> {
        let (name, prefix) = match &part.key {
            Keyed::Column { name, prefix } => (name, *prefix),
            Keyed::Expression(_) if matches!(kind, KeyKind::Primary | KeyKind::Fulltext) => {
                return Err(SqlError::unsupported("an expression in a PRIMARY or FULLTEXT key"));
            }
            Keyed::Expression(expression) => {
                let formula = formula(expression, Use::IndexPart, &self.table, self.context)?;
                return Ok(KeyPart {
                    key: Keyed::Expression(formula),
                    descending: part.descending,
                });
            }
        };
        let column = self.key_column(name)?;
        let length = string_length(column);
        if kind == KeyKind::Fulltext {
            if length.is_none() || !column.has_collation() {
                let message = format!("Column '{name}' cannot be part of FULLTEXT index");
                return Err(Code::BadFulltextColumn.error(message));
            } else if !column.collation.ignores_case() {
                return Err(SqlError::unsupported(format!(
                    "a FULLTEXT key on '{name}', whose collation does not ignore case"
                )));
            }
            return Ok(KeyPart::whole(&column.name));
        } else if column.data_type == DataType::Json {
            return Err(Code::JsonInKey.error(format!(
                "JSON column '{name}' supports indexing only via generated columns on a specified JSON path."
            )));
        } else if prefix > length {
            return Err(Code::BadPrefix.error(format!(
                "Incorrect prefix key; '{name}' isn't a string, or is shorter than the prefix"
            )));
        }
        let key = Keyed::Column {
            name: column.name.clone(),
            prefix: prefix.filter(|_| prefix != length),
        };
        Ok(KeyPart { key, descending: part.descending })
    }

    pub fn add_key(&mut self, key: &KeyDefinition) -> Result<()> {
        let parts = key.parts.iter().map(|part| self.key_part(part, key.kind));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let columns = Vec::from_iter(parts.iter().filter_map(KeyPart::column));
        if let Some(at) = (0..columns.len()).find(|at| columns[..*at].contains(&columns[*at])) {
            return Err(duplicate_column(columns[at]));
        }
        let condition = key
            .condition
            .as_ref()
            .map(|it| formula(it, Use::IndexCondition, &self.table, self.context));
        let index = Index {
            table: self.table.name.clone(),
            is_unique: matches!(key.kind, KeyKind::Primary | KeyKind::Unique),
            is_fulltext: key.kind == KeyKind::Fulltext,
            is_invisible: key.is_invisible,
            condition: condition.transpose()?,
            conflict: key.conflict,
            comment: key.comment.clone(),
            ..Index::default()
        };
        let index = index.with_parts(parts);
        if let Some(name) = key.name.as_ref().filter(|_| key.if_not_exists)
            && let Err(complaint) = self.check_key_name(name)
        {
            self.notes.push(complaint);
            return Ok(());
        }
        self.add_index(index, key.kind == KeyKind::Primary, key.name.clone())
    }

    fn add_index(
        &mut self,
        mut index: Index,
        is_primary: bool,
        name: Option<String>,
    ) -> Result<()> {
        self.indexes.retain(|other| {
            let columns = Vec::from_iter(other.columns.iter().flatten().cloned());
            !(other.is_implicit && can_replace_implicit(&index, &columns))
        });
        if is_primary {
            return self.set_primary_key(index);
        }
        index.name = name.unwrap_or_else(|| self.table.next_key_name(&index.parts, &self.indexes));
        self.check_key_name(&index.name)?;
        if index.conflict.is_some() && index.is_unique {
            self.table.unique_keys.push(index);
        } else {
            self.indexes.push(index);
        }
        Ok(())
    }

    fn set_primary_key(&mut self, index: Index) -> Result<()> {
        if !self.table.primary_key.is_empty() {
            return Err(Code::SecondPrimaryKey.error("Multiple primary key defined"));
        }
        for name in index.parts.iter().filter_map(KeyPart::column) {
            let at = self.position(name)?;
            self.table.columns[at].not_null = true;
            self.table.primary_key.push(name.to_owned());
        }
        self.table.key_conflict = index.conflict;
        if index.parts.iter().any(|part| part.prefix().is_some()) {
            self.indexes.push(Index { name: PRIMARY.to_owned(), conflict: None, ..index });
        }
        Ok(())
    }

    fn check_key_name(&self, name: &str) -> Result<()> {
        check_not_hidden(name)?;
        if name.is_empty() || same_name(name, PRIMARY) {
            return Err(Code::BadIndexName.error(format!("Incorrect index name '{name}'")));
        } else if self
            .table
            .unique_keys
            .iter()
            .chain(&self.indexes)
            .any(|it| same_name(&it.name, name))
        {
            return Err(Code::DuplicateIndex.error(format!("Duplicate key name '{name}'")));
        }
        Ok(())
    }

    pub fn key_mut(&mut self, name: &str) -> Result<&mut Index> {
        let mut keys = self.table.unique_keys.iter_mut().chain(&mut self.indexes);
        keys.find(|key| same_name(&key.name, name) && key.name != PRIMARY).ok_or_else(|| {
            Code::UnknownKey
                .error(format!("Key '{name}' doesn't exist in table '{}'", self.table.name))
        })
    }

    /// All at once, so that two keys can swap their names.
    pub fn rename_keys(&mut self, renames: &[(&String, &String)]) -> Result<()> {
        let passing_name = |number: usize| format!("\0{number}");
        for (number, (from, _)) in renames.iter().enumerate() {
            self.key_mut(from)?.name = passing_name(number);
        }
        for (number, (_, to)) in renames.iter().enumerate() {
            self.check_key_name(to)?;
            let key = self.key_mut(&passing_name(number))?;
            key.name.clone_from(to);
            key.stored_name.clear();
            key.is_implicit = false;
        }
        Ok(())
    }

    pub fn drop_key(&mut self, name: &str) -> Result<()> {
        if !self.table.keys(&self.indexes).iter().any(|key| same_name(&key.name, name)) {
            return Err(nothing_to_drop(name));
        } else if same_name(name, PRIMARY) {
            self.table.primary_key.clear();
            self.table.key_conflict = None;
        }
        self.indexes.retain(|index| !same_name(&index.name, name));
        self.table.unique_keys.retain(|key| !same_name(&key.name, name));
        Ok(())
    }

    /// As in MySQL, the key gets an index unless another starts with its columns.
    pub fn add_foreign_key(&mut self, key: &ForeignKeyDefinition) -> Result<()> {
        let name = key.name.clone().unwrap_or_else(|| self.table.next_foreign_key_name());
        let mut target = key.target.clone();
        target.table.database.take_if(|it| same_name(it, &self.database));
        if target.table.database.is_some() {
            self.notes.push(SqlError::remote_parent());
        }
        if self.table.foreign_keys.iter().any(|other| same_name(&other.name, &name)) {
            let message = format!("Duplicate foreign key constraint name '{name}'");
            return Err(Code::DuplicateForeignKey.error(message));
        } else if !target.columns.is_empty() && target.columns.len() != key.columns.len() {
            return Err(Code::ForeignKeyMismatch.error(format!(
                "Incorrect foreign key definition for '{name}': Key reference and table reference don't match"
            )));
        }
        let columns = key.columns.iter().map(|it| Ok(self.key_column(it)?.name.clone()));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        // An index that was made for another foreign key on the same columns gives way.
        let serves = |index: &Index| {
            can_replace_implicit(index, &columns)
                && !(index.is_implicit && index.parts.len() == columns.len())
        };
        if !self.table.keys(&self.indexes).iter().any(serves) {
            let index =
                Index { table: self.table.name.clone(), is_implicit: true, ..Index::default() };
            let index = index.with_parts(columns.iter().map(|it| KeyPart::whole(it)).collect());
            self.add_index(index, false, key.name.clone().or(key.index_name.clone()))?;
        }
        self.table.foreign_keys.push(ForeignKey { name, columns, target });
        Ok(())
    }
}
