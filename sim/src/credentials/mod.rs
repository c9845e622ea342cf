//! The passwords and certificates that clients and peers need to connect to a run's nodes.
//!
//! Each world has its [`Credentials`], which all of its clients share. Nothing here outlives the run.

mod certificates;
mod keyring;

pub(crate) use certificates::Certificates;
pub(crate) use keyring::{Key, Keyring, ROOT};

use crate::scenario::Scenario;

pub(crate) struct Credentials {
    pub keyring: Keyring,
    pub certificates: Certificates,
    /// Whether every connection speaks TLS. Otherwise only a MySQL login with a password does.
    pub is_all_tls: bool,
}

impl Credentials {
    /// `calendar_ns` is the time of day at which the run starts. `shared_host` is the host at which all
    /// nodes are dialled, if they are not dialled by their names.
    pub fn new(scenario: &Scenario, calendar_ns: i64, shared_host: Option<&str>) -> Credentials {
        let hosts = scenario.nodes.keys().map(|name| shared_host.unwrap_or(name).to_owned());
        Credentials {
            keyring: Keyring::new(scenario),
            certificates: Certificates::new(hosts.collect(), calendar_ns),
            is_all_tls: scenario.tls,
        }
    }
}
