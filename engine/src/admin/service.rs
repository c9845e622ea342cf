//! The node's end of an operator's session.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::mpsc;

use super::import::Importer;
use super::verify::VerifySession;
use super::{FollowAccepted, ONLY_READS, OperatorRequest, Reply, RequestResult, WORKING_INTERVAL};
use crate::host::Host;
use crate::log::{Epoch, Level, Lineage, Position};
use crate::replication::peer::{Link, LinkSender, PeerError, PeerSession};
use crate::replication::standby::RoleError;
use crate::replication::standby::{Cluster, Consent, OnContest, RoleChange};
use crate::replication::stream::receive_pages;
use crate::replication::{Replication, Role, stream};
use crate::sql::{self, RedoRequest};
use crate::store::Store;

/// How long a command's session may be idle. It is long because, between two requests to one node, a command
/// may wait for its slowest other node.
const IDLE_MAX: Duration = Duration::from_secs(60);

const PIECE_BYTES_MAX: usize = 64 << 10;

/// Answers the requests of operators' commands on a running node.
pub(crate) struct OperatorService<'a> {
    pub host: &'a Host,
    pub store: &'a Arc<Store>,
    pub replication: &'a Replication,
}

impl OperatorService<'_> {
    /// Answers one command's requests, until it hangs up.
    pub async fn serve(
        &self,
        PeerSession { rights, mut link, .. }: PeerSession,
    ) -> Result<(), PeerError> {
        let mut verify_session = VerifySession::default();
        loop {
            link.receiver.set_patience(IDLE_MAX);
            let request: OperatorRequest = link.receiver.expect().await?;
            let sender = &mut link.sender;
            if rights < request.needs() {
                return sender.send(&Reply::<()>::Declined(ONLY_READS.to_owned())).await;
            }
            match request {
                OperatorRequest::Report => {
                    self.answer(sender, async { Ok(self.replication.report().await) }).await
                }
                OperatorRequest::StepDown { epoch } => {
                    self.answer(sender, self.step_down(epoch)).await
                }
                OperatorRequest::CheckPromotion { epoch, consent } => {
                    let check =
                        async { Ok(self.own_cluster()?.check_promotion(epoch, consent).await?) };
                    self.answer(sender, check).await
                }
                OperatorRequest::Promote { epoch, consent } if link.level == Level::FIRST => {
                    let promote = async {
                        // A command at the first format level does not know `Reply::GaveWay`, so turn the
                        // error into plain text, which is sent as `Declined`.
                        let change = self
                            .promote(epoch, consent)
                            .await
                            .map_err(|error| error.to_string())?;
                        Ok(Vec::from_iter(change.loss.and_then(|loss| loss.caveat())))
                    };
                    self.answer(sender, promote).await
                }
                OperatorRequest::Promote { epoch, consent } => {
                    self.answer(sender, async { Ok(self.promote(epoch, consent).await?.loss) })
                        .await
                }
                OperatorRequest::GoOnAlone => {
                    self.answer(sender, async { Ok(self.own_cluster()?.go_on_alone().await?) })
                        .await
                }
                OperatorRequest::Follow { lineage } => return self.feed(&mut link, &lineage).await,
                OperatorRequest::KeepLog(mark) => {
                    self.answer(sender, async { Ok(self.replication.backups.keep(mark).await?) })
                        .await
                }
                OperatorRequest::ForgetBackup(name) => {
                    self.answer(sender, async { Ok(self.replication.backups.forget(name).await?) })
                        .await
                }
                OperatorRequest::Import { database } => {
                    return self.take_import(&mut link, &database).await;
                }
                OperatorRequest::EndImport => {
                    Err(PeerError::Protocol("no import has begun".to_owned()))
                }
                OperatorRequest::SetAside(request) => self.send_set_aside(sender, request).await,
                OperatorRequest::Verify(step) => {
                    self.answer(
                        sender,
                        verify_session.take(self.store, self.replication, step, rights),
                    )
                    .await
                }
            }?;
        }
    }

    async fn answer<T: Serialize + Sync>(
        &self,
        sender: &mut LinkSender,
        work: impl Future<Output = RequestResult<T>>,
    ) -> Result<(), PeerError> {
        let reply = tokio::select! {
            biased;
            done = work => done.map_or_else(|error| decline(&*error), Reply::Done),
            Err(error) = self.keep_talking(sender) => return Err(error),
        };
        sender.send(&reply).await
    }

    async fn keep_talking(&self, sender: &mut LinkSender) -> Result<Infallible, PeerError> {
        loop {
            self.host.sleep(WORKING_INTERVAL).await;
            sender.send(&Reply::<()>::Working).await?;
        }
    }

    fn own_cluster(&self) -> RequestResult<&Arc<Cluster>> {
        Ok(self.replication.cluster().ok_or("this server has no standby_remotes")?)
    }

    async fn step_down(&self, epoch: Epoch) -> RequestResult<()> {
        let caller = self.replication.clients.register();
        self.own_cluster()?.transition_to_standby(epoch, 1, caller.id()).await?;
        Ok(())
    }

    async fn promote(&self, epoch: Epoch, consent: Consent) -> RequestResult<RoleChange> {
        let caller = self.replication.clients.register();
        Ok(self
            .own_cluster()?
            .assume_role(Role::Primary, epoch, (consent, OnContest::GiveWay), caller.id())
            .await?)
    }

    async fn feed(&self, link: &mut Link, theirs: &Lineage) -> Result<(), PeerError> {
        let host = self.host;
        let heartbeat = self.replication.peers.heartbeat.min(WORKING_INTERVAL);
        let time = host.wall_time();
        let history = self.store.history();
        let level = link.level;
        let ready = async {
            stream::check_level(&history, level)?;
            history.wait_for_announcement().await;
            Ok::<_, PeerError>(history.check_not_in_doubt().await?)
        };
        let ready = tokio::select! {
            biased;
            ready = ready => ready,
            Err(error) = self.keep_talking(&mut link.sender) => return Err(error),
        };
        if let Err(error) = ready {
            let reason = format!("it cannot feed a backup: {error}");
            return link.sender.send(&Reply::<()>::Declined(reason)).await;
        }
        // Read the coverage before `durable`. On a node that takes writes, a backup that reaches `durable`
        // has then reached the coverage too.
        let coverage = history.coverage();
        let durable = history.log().settled();
        link.sender
            .send(&Reply::Done(FollowAccepted { durable, time, coverage, heartbeat }))
            .await?;
        let hold = BackupHold { store: self.store, name: format!("backup/{}", host.random_u64()) };
        self.store.holds().set(&hold.name, theirs.tip().position);
        Err(stream::send(host, self.store, link, theirs, heartbeat, &hold).await)
    }

    async fn send_set_aside(
        &self,
        sender: &mut LinkSender,
        request: RedoRequest,
    ) -> Result<(), PeerError> {
        let (output, mut texts) = mpsc::channel::<String>(1);
        let send = async {
            let mut waiting = String::new();
            loop {
                let next = self.host.timeout(WORKING_INTERVAL, texts.recv()).await;
                let is_due = !matches!(next, Some(Some(_)));
                waiting.extend(next.iter().flatten().map(String::as_str));
                if is_due || waiting.len() >= PIECE_BYTES_MAX {
                    let mut rest = &*waiting;
                    // Send a piece even if it is empty, which tells the command that the node is still
                    // working.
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
        let write = async {
            Ok(sql::redo(self.store, request, output).await.map_err(|error| error.message))
        };
        let (written, ()) = tokio::try_join!(biased; write, send)?;
        sender.send(&written.map_or_else(Reply::Declined, |()| Reply::Done(None::<String>))).await
    }

    async fn take_import(&self, link: &mut Link, database: &str) -> Result<(), PeerError> {
        let Link { sender, receiver, .. } = link;
        // Starting the import may wait for a quorum for longer than the command's timeout, so keep sending
        // `Working`.
        let started = tokio::select! {
            biased;
            started = self.start_import(database) => started,
            Err(error) = self.keep_talking(sender) => return Err(error),
        };
        let mut import = match started {
            Ok(import) => import,
            Err(error) => return sender.send(&Reply::<()>::Declined(error.to_string())).await,
        };
        sender.send(&Reply::Done(())).await?;
        let work = async {
            let OperatorRequest::EndImport = receive_pages(receiver, &mut import.stage).await?
            else {
                return Err("the import was broken off".into());
            };
            self.replication.acknowledge(import.finish().await?).await?;
            Ok(())
        };
        self.answer(sender, work).await
    }

    async fn start_import(&self, database: &str) -> RequestResult<Importer> {
        self.replication.check_takes_writes()?;
        if self.replication.mesh().is_some() {
            return Err("a mesh holds only points, which it can merge; send them to /write".into());
        }
        Ok(Importer::start(self.store, database).await?)
    }
}

fn decline<T>(error: &(dyn Error + 'static)) -> Reply<T> {
    match error.downcast_ref::<RoleError>() {
        Some(error) if error.gave_way() => Reply::GaveWay(error.to_string()),
        _ => Reply::Declined(error.to_string()),
    }
}

/// Keeps the log that a backup has not taken yet, for as long as it is connected.
struct BackupHold<'a> {
    store: &'a Store,
    name: String,
}

impl stream::Source for BackupHold<'_> {
    fn heard(&self, durable: Option<Position>) {
        if let Some(position) = durable {
            self.store.holds().set(&self.name, position);
        }
    }
}

impl Drop for BackupHold<'_> {
    fn drop(&mut self) {
        self.store.holds().release(&self.name);
    }
}
