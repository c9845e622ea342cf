//! Who gets a connection: anybody up to `listener.max_connections`, and then one operator.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::sql::{Code, Login, SqlError};

/// Past the limit, this many clients at a time may still log in, in case one is an operator. They are the
/// applicants.
const APPLICANTS_MAX: usize = 16;

#[derive(Clone)]
pub(super) struct ConnectionSlots {
    limit: usize,
    common: Arc<Semaphore>,
    applicants: Arc<Semaphore>,
    reserved: Arc<Semaphore>,
}

/// One connection's slot, which becomes free again when this value is dropped.
pub(super) struct ConnectionSlot {
    permit: OwnedSemaphorePermit,
    /// `Some` while the client is an applicant: it came in past the limit, and has not logged in yet.
    applying_to: Option<ConnectionSlots>,
}

impl ConnectionSlots {
    pub fn new(limit: usize) -> ConnectionSlots {
        let [common, applicants, reserved] = [limit.min(Semaphore::MAX_PERMITS), APPLICANTS_MAX, 1]
            .map(|count| Arc::new(Semaphore::new(count)));
        ConnectionSlots { limit, common, applicants, reserved }
    }

    pub fn take(&self) -> Result<ConnectionSlot, SqlError> {
        if let Ok(permit) = self.common.clone().try_acquire_owned() {
            return Ok(ConnectionSlot { permit, applying_to: None });
        }
        let permit = self.applicants.clone().try_acquire_owned().map_err(|_| self.refusal())?;
        Ok(ConnectionSlot { permit, applying_to: Some(self.clone()) })
    }

    fn refusal(&self) -> SqlError {
        Code::TooManyConnections
            .error(format!("Too many connections: listener.max_connections is {}", self.limit))
    }
}

impl ConnectionSlot {
    /// Gives an applicant a proper slot now that its account is known, or refuses it. Only an operator may
    /// have the reserved slot.
    pub fn confirm(&mut self, login: &Login) -> Result<(), SqlError> {
        let Some(places) = self.applying_to.take() else { return Ok(()) };
        let mut open = [Some(&places.common), login.is_operator().then_some(&places.reserved)]
            .into_iter()
            .flatten();
        let permit = open.find_map(|kind| kind.clone().try_acquire_owned().ok());
        self.permit = permit.ok_or_else(|| places.refusal())?;
        Ok(())
    }
}
