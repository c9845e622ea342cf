//! Who gets a connection: anybody up to `listener.max_connections`, and then one operator.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::sql::{Code, Login, SqlError};

/// Past the limit, this many clients at a time may say who they are.
const APPLICANTS_MAX: usize = 16;

#[derive(Clone)]
pub(super) struct ConnectionSlots {
    limit: usize,
    common: Arc<Semaphore>,
    applicants: Arc<Semaphore>,
    reserved: Arc<Semaphore>,
}

/// It is free again when this is dropped.
pub(super) struct ConnectionSlot {
    permit: OwnedSemaphorePermit,
    /// `Some` until an applicant has logged in.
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
    /// Decides on an applicant, now that its account is known.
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
