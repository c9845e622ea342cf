//! Reading what a node has set aside, as text that the node writes.

use super::{Console, OperatorError, OperatorRequest};
use crate::host::Address;
use crate::sql::RedoRequest;

impl Console {
    /// Gives `take` the text piece by piece, for as long as it returns true.
    pub async fn read_set_aside(
        &self,
        address: &Address,
        request: RedoRequest,
        mut take: impl FnMut(&str) -> bool,
    ) -> Result<(), OperatorError> {
        let mut session = self.open(address).await?;
        let mut piece: Option<String> = session.ask(&OperatorRequest::SetAside(request)).await?;
        while piece.is_some_and(|text| take(&text)) {
            piece = session.reply().await?;
        }
        Ok(())
    }
}
