//! The acknowledged position: how much of the log no failover can remove. Replication sets it. Everything
//! that leaves the node stops at this position, except the stream to a standby.

use super::{Halt, Log, Position};

impl Log {
    /// The position up to which the log is acknowledged. It is [`Position::MAX`] while no quorum is in
    /// force, so that a record then counts as soon as it is durable.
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
