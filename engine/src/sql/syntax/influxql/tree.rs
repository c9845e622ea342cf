//! InfluxQL's queries, as they were written.

use crate::sql::syntax::tree::Expr;
use crate::sql::types::{Pattern, Value};

#[derive(Clone, Debug)]
pub(in crate::sql) enum PointQuery {
    Select(PointSelect),
    Show(Listing),
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct PointSelect {
    pub fields: Vec<SelectedField>,
    pub source: PointSource,
    pub condition: Option<Expr>,
    /// What follows `GROUP BY`.
    pub dimensions: Vec<Expr>,
    pub fill: Fill,
    /// `None` without `ORDER BY`.
    pub descending: Option<bool>,
    /// `LIMIT` and `OFFSET`, which count the rows of each series.
    pub rows: Page,
    /// `SLIMIT` and `SOFFSET`.
    pub series: Page,
    pub zone: Option<jiff::tz::TimeZone>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct SelectedField {
    pub value: Expr,
    pub alias: Option<String>,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum PointSource {
    Measurements(Vec<Measurement>),
    Subquery(Box<PointSelect>),
}

/// `database.policy.name`. The statement holds the database, since it can read only one.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Measurement {
    pub policy: Option<String>,
    pub name: NameChoice,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum NameChoice {
    Among(Vec<String>),
    Matching(Pattern),
    Not(Box<NameChoice>),
}

impl NameChoice {
    /// Those of `names` that are chosen. Unlike SQL, InfluxQL minds their case.
    pub fn choose<'a>(&self, names: &[&'a str]) -> Vec<&'a str> {
        let all = names.iter().copied();
        match self {
            NameChoice::Among(chosen) => all.filter(|it| chosen.iter().any(|c| c == it)).collect(),
            NameChoice::Matching(pattern) => {
                let regex = pattern.regex();
                all.filter(|it| regex.is_match(it)).collect()
            }
            NameChoice::Not(inner) => {
                let excluded = inner.choose(names);
                all.filter(|it| !excluded.contains(it)).collect()
            }
        }
    }
}

/// What a bucket without points shows.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::sql) enum Fill {
    Null,
    /// The bucket is left out.
    None,
    Number(Value<'static>),
    Previous,
    Linear,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::sql) struct Page {
    /// Zero is no limit.
    pub limit: i64,
    pub offset: i64,
}

impl Page {
    pub fn is_whole(self) -> bool {
        self == Page::default()
    }
}

/// A `SHOW` of what the measurements hold.
#[derive(Clone, Debug)]
pub(in crate::sql) struct Listing {
    pub subject: Listed,
    /// Empty for all of them.
    pub measurements: Vec<Measurement>,
    pub condition: Option<Expr>,
    pub rows: Page,
}

#[derive(Clone, Debug)]
pub(in crate::sql) enum Listed {
    Measurements,
    Series,
    FieldKeys,
    TagKeys,
    /// The values of the chosen tags.
    TagValues(NameChoice),
}
