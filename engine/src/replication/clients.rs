//! The connected clients, so that `KILL`, a role change or a shutdown can end them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::host::Signal;
use crate::store::Interrupt;

/// MySQL's connection id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ClientId(pub u32);

#[derive(Default)]
pub(crate) struct Clients {
    registry: Mutex<ClientRegistry>,
}

#[derive(Default)]
struct ClientRegistry {
    last_id: u32,
    controls: BTreeMap<ClientId, Arc<ClientControl>>,
}

#[derive(Default)]
struct ClientControl {
    order: Signal<Order>,
    /// Raised whenever `order` is not `Run`.
    interrupt: Interrupt,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Order {
    #[default]
    Run,
    StopStatement,
    Disconnect,
}

/// One connection's entry in the registry. Dropping this value removes the entry.
pub(crate) struct Client {
    clients: Arc<Clients>,
    id: ClientId,
    control: Arc<ClientControl>,
}

impl Clients {
    pub fn register(self: &Arc<Clients>) -> Client {
        let mut registry = self.registry.lock();
        let id = loop {
            registry.last_id = registry.last_id.checked_add(1).unwrap_or(1);
            if !registry.controls.contains_key(&ClientId(registry.last_id)) {
                break ClientId(registry.last_id);
            }
        };
        Client {
            clients: self.clone(),
            id,
            control: registry.controls.entry(id).or_default().clone(),
        }
    }

    pub fn count(&self) -> usize {
        self.registry.lock().controls.len()
    }

    /// Tells the client's connection to close. Returns false if there is no such client.
    pub fn kill_connection(&self, id: ClientId) -> bool {
        self.registry
            .lock()
            .controls
            .get(&id)
            .map(|control| control.give(Order::Disconnect))
            .is_some()
    }

    /// Interrupts the client's running statement. Returns false if there is no such client.
    pub fn kill_query(&self, id: ClientId) -> bool {
        self.registry
            .lock()
            .controls
            .get(&id)
            .map(|control| control.give(Order::StopStatement))
            .is_some()
    }

    /// Ends every connection but `spared`.
    pub fn evict(&self, spared: Option<ClientId>) {
        for (&id, control) in &self.registry.lock().controls {
            if Some(id) != spared {
                control.give(Order::Disconnect);
            }
        }
    }
}

impl ClientControl {
    fn give(&self, order: Order) {
        self.order.update(|standing| {
            *standing = order.max(*standing);
            self.interrupt.raise();
        });
    }
}

impl Client {
    pub fn id(&self) -> ClientId {
        self.id
    }

    pub fn interrupt(&self) -> &Interrupt {
        &self.control.interrupt
    }

    /// Forgets a `KILL QUERY` that was meant for an earlier statement.
    pub fn begin_statement(&self) {
        if self.control.interrupt.is_raised() {
            self.control.order.update(|order| {
                if *order == Order::StopStatement {
                    *order = Order::Run;
                    self.control.interrupt.clear();
                }
            });
        }
    }

    pub fn is_killed(&self) -> bool {
        self.control.interrupt.is_raised() && self.control.order.get() == Order::Disconnect
    }

    /// Completes when the connection must close.
    pub async fn killed(&self) {
        self.control.order.wait_until(|&order| order == Order::Disconnect).await;
    }

    /// Completes when the running statement must stop.
    pub async fn interrupted(&self) {
        self.control.order.wait_until(|&order| order != Order::Run).await;
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.clients.registry.lock().controls.remove(&self.id);
    }
}
