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

    /// Takes note that every record up to `position` is acknowledged.
    pub fn acknowledge(&self, position: Position) {
        if position > self.acknowledged() {
            self.acknowledged.update(|known| *known = position.max(*known));
        }
    }

    /// From here on, a new record counts only when [`Log::acknowledge`] says so.
    pub fn require_acknowledgement(&self) {
        if self.acknowledged() == Position::MAX {
            self.acknowledged.set(self.tip().position);
        }
    }

    /// Goes back to what a checkpoint knew, before anybody has read the recovered log.
    pub fn recover_acknowledged(&self, position: Position) {
        self.acknowledged.set(position);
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
