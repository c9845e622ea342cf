//! Moves a database's pages over a link: for a standby's snapshot, a receiver's first copy, a backup
//! and an import. A run of page messages ends with one control message, which each protocol defines.

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::replication::peer::{LinkReceiver, LinkSender, MessageKind, PeerError};
use crate::store::{Snapshot, Stage, StoreError};

/// Where pages come from.
pub(crate) trait PageSource {
    type Error;

    /// The next whole pages; `None` after the last.
    async fn next_pages(&mut self) -> Result<Option<Vec<u8>>, Self::Error>;
}

/// Where pages go.
pub(crate) trait PageSink {
    async fn write_pages(&mut self, pages: Bytes) -> Result<(), StoreError>;
}

/// Sends all that `source` has. The inner error is the source's: the link is still sound then, so the
/// caller can tell the peer why.
pub(crate) async fn send_pages<S: PageSource>(
    sender: &mut LinkSender,
    source: &mut S,
) -> Result<Result<(), S::Error>, PeerError> {
    loop {
        let pages = match source.next_pages().await {
            Ok(Some(pages)) => pages,
            ended => return Ok(ended.map(drop)),
        };
        sender.send_with(MessageKind::Pages, |output| output.extend_from_slice(&pages)).await?;
    }
}

/// Writes the pages that come to `sink`, and returns the control message that follows them. A failure of
/// the sink is a [`PeerError::Store`].
pub(crate) async fn receive_pages<End: DeserializeOwned>(
    receiver: &mut LinkReceiver,
    sink: &mut impl PageSink,
) -> Result<End, PeerError> {
    loop {
        let message = receiver.receive().await?;
        if message.kind != MessageKind::Pages {
            return message.decode();
        }
        sink.write_pages(message.payload).await?;
    }
}

impl PageSource for Snapshot {
    type Error = StoreError;

    async fn next_pages(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.next_chunk().await
    }
}

impl PageSink for Stage {
    async fn write_pages(&mut self, pages: Bytes) -> Result<(), StoreError> {
        self.write(&pages).await
    }
}
