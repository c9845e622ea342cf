//! Keeping a backup up to date, from whichever member of a cluster can feed it.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::BackupProgress;
use super::archive::Archive;
use crate::admin::{Console, OperatorError, OperatorRequest};
use crate::host::Address;
use crate::replication::retry::reconnect;
use crate::replication::{BackupMark, NodeReport, Way};

/// How often a following backup updates its lasting hold on each member.
const HOLD_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(10);

impl Console {
    /// Keeps `archive` up to date from the server at `first` or another member of its cluster. It returns
    /// only on an error that a retry cannot fix.
    pub async fn follow<'a>(
        &self,
        first: &Address,
        archive: &'a mut Archive,
        tell: &dyn Fn(BackupProgress),
    ) -> OperatorError {
        let members = &Mutex::new(vec![first.clone()]);
        let mark = &Mutex::new(archive.mark());
        let attempt = |(turn, archive): (usize, &'a mut Archive)| async move {
            let address = members.lock()[turn].clone();
            let copied = self.copy(&address, archive, Some(mark), tell).await;
            let count = members.lock().len();
            match copied {
                Err(error @ OperatorError::Declined { .. }) if count == 1 => {
                    return ControlFlow::Break(error);
                }
                Err(
                    error @ (OperatorError::Session { .. }
                    | OperatorError::Behind { .. }
                    | OperatorError::Declined { .. }),
                ) => tracing::warn!("{error}; trying again"),
                Err(error) => return ControlFlow::Break(error),
                Ok(()) => {}
            }
            ControlFlow::Continue(((turn + 1) % count, archive))
        };
        tokio::select! {
            biased;
            error = reconnect(self.host(), RETRY_DELAY_MAX, (0, archive), attempt) => error,
            never = self.keep_in_touch(members, mark) => match never {},
        }
    }

    /// Finds the members, and has each of them keep the log that the backup would need from it.
    async fn keep_in_touch(
        &self,
        members: &Mutex<Vec<Address>>,
        mark: &Mutex<Option<BackupMark>>,
    ) -> Infallible {
        let visit = async |address: Address| {
            let report: NodeReport = self.ask(&address, &OperatorRequest::Report).await.ok()?;
            let others = report.links.iter().filter(|link| link.way == Way::Standby);
            for other in others.filter_map(|link| link.address.as_ref()?.parse().ok()) {
                let mut members = members.lock();
                if !members.contains(&other) {
                    members.push(other);
                }
            }
            let mark = BackupMark { follows: true, ..mark.lock().clone()? };
            self.keep_log(&address, mark).await.ok()
        };
        loop {
            let known = members.lock().clone();
            let count = known.len();
            join_all(known.into_iter().map(&visit)).await;
            if members.lock().len() == count {
                self.host().sleep(HOLD_INTERVAL).await;
            }
        }
    }
}
