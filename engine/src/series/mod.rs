//! Time series: points in tables, and a merge whose result does not depend on the order of arrival.
//!
//! Every [`Operation`] has a [`Stamp`], and a database's contents are a function of the set of
//! stamped operations that it has seen. Seeing one twice changes nothing. A single server merges
//! just as a mesh node does; its stamps simply never arrive out of order.
//!
//! A measurement's table holds only what was written. The stamps are in tables beside it, which
//! [`metadata`] describes.

mod admission;
mod claims;
mod export;
mod late_writes;
pub(crate) mod line_protocol;
mod maintenance;
mod measurement;
mod merger;
mod metadata;
mod operation;
mod points;
mod policies;
mod rejections;
mod rows;
mod schema;
mod set_aside;
mod stamp;
mod state;
mod sweep;
mod tag_index;
#[cfg(test)]
mod tests;
mod transaction;

pub(crate) use admission::Conflicts;
pub(crate) use export::Export;
pub(crate) use maintenance::{maintained_databases, own_databases, take_over_maintenance};
pub(crate) use measurement::point_index;
pub(crate) use merger::Merger;
pub(crate) use metadata::is_metadata_table;
pub(crate) use operation::{Condition, Mutation, Operation, Selection, policy_tag};
pub(crate) use points::{ColumnKind, FIRST_POLICY, POLICY_TAG, Points, SeriesColumn};
pub(crate) use policies::RetentionPolicy;
pub(crate) use rejections::Rejections;
pub(crate) use schema::SeriesSchema;
pub(crate) use stamp::{Origin, Stamp};
pub(crate) use tag_index::{BLOCK_BITS, TagSeek, tag_index_name};

use crate::log::DecodeError;
use crate::notices::Notice;
use crate::store::StoreError;

type Result<T, E = SeriesError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SeriesError {
    /// The client asked for something that cannot be; the text says what.
    #[error("{0}")]
    Invalid(String),
    #[error("{unknown}: {0}", unknown = Notice::UnknownPolicy)]
    UnknownPolicy(String),
    #[error("another client has held the write lock of {0} for too long; try again")]
    Locked(String),
    /// The node cannot tell whether the statement would remove more than it means to.
    #[error("{0}")]
    Unsure(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<rusqlite::Error> for SeriesError {
    fn from(error: rusqlite::Error) -> SeriesError {
        StoreError::from(error).into()
    }
}

impl From<DecodeError> for SeriesError {
    fn from(error: DecodeError) -> SeriesError {
        StoreError::from(error).into()
    }
}
