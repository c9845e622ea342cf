//! How much of the log no failover can remove. Replication says so, and whatever leaves the node,
//! but for the stream to a standby, stops there.

use super::{Halt, Log, Position};

impl Log {
    /// [`Position::MAX`] while no quorum is in force, so that a record counts once it is durable.
    pub fn acknowledged(&self) -> Position {
        self.acknowledged.get()
    }

    /// The last record that is both durable here and acknowledged.
    pub fn settled(&self) -> Position {
        self.durable().min(self.acknowledged())
    }

    /// Waits until `position` is durable and acknowledged.
    pub async fn wait_settled(&self, position: Position) -> Result<(), Halt> {
        self.wait_durable(position).await?;
        let look = |&known: &Position| match known >= position {
            true => Some(Ok(())),
            false => self.halt().map(Err),
        };
        self.acknowledged.wait_for(look).await
    }
}
