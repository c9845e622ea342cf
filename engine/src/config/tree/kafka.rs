//! How triggers secure their connections to Kafka, and log in there.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use strum::VariantNames;

use super::TreeConfig;
use super::values::Single;
use crate::config::IdentityFiles;

pub(crate) struct KafkaTls {
    /// The certificate authority to trust. With `None`, the machine's own authorities are trusted.
    pub authority: Option<PathBuf>,
    pub identity: Option<IdentityFiles>,
}

pub(crate) struct KafkaLogin {
    pub mechanism: Mechanism,
    pub username: String,
    pub password: KafkaPassword,
}

#[derive(
    Clone, Copy, Debug, Deserialize, strum::EnumString, strum::IntoStaticStr, strum::VariantNames,
)]
#[serde(try_from = "String")]
#[strum(ascii_case_insensitive, parse_err_ty = String, parse_err_fn = unknown_mechanism)]
pub(crate) enum Mechanism {
    #[strum(serialize = "PLAIN")]
    Plain,
    #[strum(serialize = "SCRAM-SHA-256")]
    ScramSha256,
    #[strum(serialize = "SCRAM-SHA-512")]
    ScramSha512,
}

fn unknown_mechanism(text: &str) -> String {
    format!("`{text}` is not one of {}", Mechanism::VARIANTS.join(", "))
}

impl TryFrom<String> for Mechanism {
    type Error = String;

    fn try_from(text: String) -> Result<Mechanism, String> {
        text.parse()
    }
}

/// Text that never reaches a log line.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub(crate) struct KafkaPassword(pub String);

impl fmt::Debug for KafkaPassword {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Password(..)")
    }
}

impl FromStr for KafkaPassword {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<KafkaPassword, Self::Err> {
        Ok(KafkaPassword(text.to_owned()))
    }
}

impl Single for Mechanism {}
impl Single for KafkaPassword {}
impl Single for PathBuf {}

impl TreeConfig {
    /// The TLS settings for Kafka, or `None` for plain TCP. A password implies TLS, so it goes over plain TCP
    /// only if the config switches `kafka_tls` off.
    pub fn kafka_tls(&self) -> Option<KafkaTls> {
        let is_implied = self.names_kafka_certificates() || self.kafka_sasl_password.is_some();
        let identity = self.kafka_tls_cert.clone().zip(self.kafka_tls_key.clone());
        self.kafka_tls.map_or(is_implied, |switch| switch.0).then(|| KafkaTls {
            authority: self.kafka_tls_ca.clone(),
            identity: identity.map(|(chain, key)| IdentityFiles { chain, key }),
        })
    }

    pub fn kafka_login(&self) -> Option<KafkaLogin> {
        Some(KafkaLogin {
            mechanism: self.kafka_sasl_mechanism.unwrap_or(Mechanism::Plain),
            username: self.kafka_sasl_username.clone()?,
            password: self.kafka_sasl_password.clone()?,
        })
    }

    fn names_kafka_certificates(&self) -> bool {
        self.kafka_tls_ca.is_some() || self.kafka_tls_cert.is_some()
    }

    pub(super) fn check_kafka_security(&self) -> Result<(), &'static str> {
        let wants_login = self.kafka_sasl_mechanism.is_some()
            || self.kafka_sasl_username.is_some()
            || self.kafka_sasl_password.is_some();
        if wants_login && self.kafka_login().is_none() {
            Err("physrep: SASL needs both kafka_sasl_username and kafka_sasl_password")
        } else if self.kafka_tls_cert.is_some() != self.kafka_tls_key.is_some() {
            Err("physrep: give both kafka_tls_cert and kafka_tls_key, or neither")
        } else if self.names_kafka_certificates() && self.kafka_tls().is_none() {
            Err("physrep.kafka_tls is off, so the certificates for Kafka would not be used")
        } else {
            Ok(())
        }
    }
}
