//! The grammar of InfluxQL's queries. Its expressions are the same [`super::tree::Expr`] as SQL's.

mod expression;
mod query;
mod tree;

pub(super) use expression::condition;
pub(super) use query::{measurement, query};
pub(in crate::sql) use tree::{
    Fill, Listed, Listing, Measurement, NameChoice, Page, PointQuery, PointSelect, PointSource,
    SelectedField,
};
