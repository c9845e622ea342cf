//! How far a trigger has come.

use serde::{Deserialize, Serialize};

use super::shape;
use crate::bounds::Bound;
use crate::log::{Lineage, Tip};
use crate::store::{Interrupt, Scope, StoreError, View};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct TriggerCursor {
    /// The events of every record up to this one have been delivered.
    pub done: Tip,
    /// The history from which events may have been sent. It is saved before they are sent, so that a rewind
    /// is noticed even if it removes only records after the last saved `done`.
    pub reach: Lineage,
    /// The statements that create the database's schema as of `done`. The cursor needs them because a record
    /// names no columns, and the node's own databases may be many schema changes further on.
    pub schema: Vec<String>,
}

impl TriggerCursor {
    /// A cursor at the last record of `view`, whose lineage is `reach`.
    pub fn at((view, reach): (View, Lineage), database: &str) -> Result<TriggerCursor, StoreError> {
        let scope = Scope { attached: &[], interrupt: &Interrupt::default() };
        let schema = match view.database(database) {
            Some(database) => view.read(Some(database), scope, shape::statements)?,
            None => Vec::new(),
        };
        let mut cursor = TriggerCursor { done: reach.tip(), reach: Lineage::default(), schema };
        cursor.extend_reach(reach);
        Ok(cursor)
    }

    /// Takes note that events may now go out from all of `visible`.
    pub fn extend_reach(&mut self, visible: Lineage) {
        self.reach = visible;
        self.reach.forget_before(self.done.position, Bound::CursorTerms.get());
    }
}
