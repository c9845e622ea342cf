//! Reading what a node has set aside, as text that the node writes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Console, OperatorError, OperatorRequest, Reply};
use crate::host::{Address, BoxFuture};
use crate::replication::Replication;
use crate::replication::peer::{LinkSender, PeerError};
use crate::store::Store;

const PIECE_BYTES_MAX: usize = 64 << 10;

/// What the operator wants to see.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RedoRequest {
    /// One history, in place of all.
    pub id: Option<u64>,
    pub as_sql: bool,
}

/// Writes the text. Only the SQL layer knows how a client spells a row.
pub(crate) type Redo =
    fn(Arc<Store>, RedoRequest, mpsc::Sender<String>) -> BoxFuture<'static, Result<(), String>>;

impl Console {
    /// Gives `take` the text piece by piece, for as long as it returns true.
    pub async fn read_set_aside(
        &self,
        address: &Address,
        request: RedoRequest,
        mut take: impl FnMut(&str) -> bool,
    ) -> Result<(), OperatorError> {
        let mut line = self.open(address).await?;
        let mut piece: Option<String> = line.ask(&OperatorRequest::SetAside(request)).await?;
        while piece.is_some_and(|text| take(&text)) {
            piece = line.reply().await?;
        }
        Ok(())
    }
}

impl Replication {
    pub fn offer_redo(&self, redo: Redo) {
        self.redo.get_or_init(|| redo);
    }

    pub(super) async fn send_set_aside(
        &self,
        sender: &mut LinkSender,
        request: RedoRequest,
    ) -> Result<(), PeerError> {
        let redo = self.redo.get().expect("it is offered before the node listens");
        let (output, mut texts) = mpsc::channel::<String>(1);
        let send = async {
            let mut waiting = String::new();
            loop {
                let next = self.peers.host.timeout(super::WORKING_INTERVAL, texts.recv()).await;
                let is_due = !matches!(next, Some(Some(_)));
                waiting.extend(next.iter().flatten().map(String::as_str));
                if is_due || waiting.len() >= PIECE_BYTES_MAX {
                    let mut rest = &*waiting;
                    // An empty piece says that the node is at work.
                    loop {
                        let piece;
                        (piece, rest) = rest.split_at(rest.floor_char_boundary(PIECE_BYTES_MAX));
                        sender.send(&Reply::Done(Some(piece))).await?;
                        if rest.is_empty() {
                            break;
                        }
                    }
                    waiting.clear();
                }
                if next == Some(None) {
                    return Ok::<_, PeerError>(());
                }
            }
        };
        let write = async { Ok(redo(self.store.clone(), request, output).await) };
        let (written, ()) = tokio::try_join!(biased; write, send)?;
        sender.send(&written.map_or_else(Reply::Declined, |()| Reply::Done(None::<String>))).await
    }
}
