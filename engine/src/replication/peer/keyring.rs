//! The secrets that a node holds, and what each lets a peer do.
//!
//! There may be several of a kind, one to a line, and files are read again at each handshake. So
//! a secret is rotated by adding the new one everywhere and then removing the old, with no restart.

use std::path::PathBuf;

use parking_lot::Mutex;

use crate::config::{Config, Secret, read_text};
use crate::host::{Address, Host};

/// The most secrets of one kind. A dialler sends a proof for each, and messages before authentication must
/// stay small.
const SECRETS_MAX: usize = 4;

/// What a peer may do, according to the secret that it has proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    /// The peer may read everything, and report its position.
    Follower,
    /// The peer may also fence, lead and write.
    Member,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SecretError {
    #[error(
        "{0} is beyond loopback, where anybody could pose as a peer; give every server the same \
         secret, in UNDERSTUDY_CLUSTER_SECRET or in a file named by cluster.secret_file"
    )]
    Missing(Address),
    #[error(
        "this server has other members, which the follower secret does not let in; give them a \
         secret of their own, in UNDERSTUDY_CLUSTER_SECRET or cluster.secret_file"
    )]
    OnlyFollower,
    #[error("the follower secret is the same as the cluster secret, so it would not only read")]
    Same,
    #[error("cannot read the secret in {place}: {reason}")]
    Unreadable { place: String, reason: String },
}

/// The secrets of one kind.
#[derive(Default)]
struct SecretSource {
    file: Option<PathBuf>,
    /// The secrets as they were last read successfully.
    secrets: Mutex<Vec<Secret>>,
}

impl SecretSource {
    fn new(
        host: &Host,
        given: Option<&Secret>,
        file: Option<&PathBuf>,
    ) -> Result<SecretSource, SecretError> {
        let given = given.filter(|secret| !secret.0.trim_ascii().is_empty());
        let file = file.filter(|_| given.is_none()).cloned();
        let secrets = match (given, &file) {
            (Some(given), _) => {
                split(&given.0).map_err(|reason| ("the environment".into(), reason))
            }
            (_, Some(path)) => read(host, path).map_err(|it| (path.display().to_string(), it)),
            _ => Ok(Vec::new()),
        };
        let secrets =
            secrets.map_err(|(place, reason)| SecretError::Unreadable { place, reason })?;
        Ok(SecretSource { file, secrets: Mutex::new(secrets) })
    }

    /// Reads the secrets again. If the file cannot be read, the previous secrets stay, so that rewriting the
    /// file neither lets strangers in nor locks peers out.
    fn current(&self, host: &Host) -> Vec<Secret> {
        if let Some(path) = &self.file {
            match read(host, path) {
                Ok(secrets) => *self.secrets.lock() = secrets,
                Err(reason) => {
                    tracing::warn!(
                        "cannot read {}: {reason}; its last secrets stay",
                        path.display()
                    )
                }
            }
        }
        self.secrets.lock().clone()
    }

    fn is_empty(&self) -> bool {
        self.secrets.lock().is_empty()
    }
}

fn read(host: &Host, path: &std::path::Path) -> Result<Vec<Secret>, String> {
    split(read_text(&*host.disk, path).map_err(|error| error.to_string())?.as_bytes())
}

fn split(text: &[u8]) -> Result<Vec<Secret>, String> {
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let secrets: Vec<_> =
        lines.filter(|line| !line.is_empty()).map(|line| Secret(line.to_vec())).collect();
    match secrets.len() {
        0 => Err("the file is empty".to_owned()),
        1..=SECRETS_MAX => Ok(secrets),
        _ => Err(format!("each line is a secret, and there may be at most {SECRETS_MAX}")),
    }
}

pub(crate) struct Keyring {
    member: SecretSource,
    follower: SecretSource,
}

impl Keyring {
    pub fn load(host: &Host, config: &Config) -> Result<Keyring, SecretError> {
        let cluster = config.cluster.as_ref();
        let member_file = cluster.and_then(|cluster| cluster.secret_file.as_ref());
        let follower_file = cluster.and_then(|cluster| cluster.follower_secret_file.as_ref());
        let member = SecretSource::new(host, config.secret.as_ref(), member_file)?;
        let follower = SecretSource::new(host, config.follower_secret.as_ref(), follower_file)?;
        let members = member.secrets.lock().clone();
        if follower.secrets.lock().iter().any(|secret| members.contains(secret)) {
            return Err(SecretError::Same);
        }
        Ok(Keyring { member, follower })
    }

    /// Whether these secrets are enough for a node with this config.
    pub fn check(&self, config: &Config) -> Result<(), SecretError> {
        if self.is_empty() && config.replicates() {
            let own = config.http_address().filter(|address| !address.is_loopback());
            config.distant_peer().or(own).map_or(Ok(()), |it| Err(SecretError::Missing(it)))
        } else if self.member.is_empty() && config.has_members() {
            Err(SecretError::OnlyFollower)
        } else {
            Ok(())
        }
    }

    pub fn is_empty(&self) -> bool {
        self.member.is_empty() && self.follower.is_empty()
    }

    pub fn member_secrets(&self, host: &Host) -> Option<Vec<Secret>> {
        (!self.is_empty()).then(|| self.member.current(host))
    }

    /// All secrets with their rights, member secrets first. A node with no secret at all, which is allowed on
    /// loopback only, uses an empty key.
    pub(super) fn keys(&self, host: &Host) -> Vec<(Rights, Secret)> {
        if self.is_empty() {
            return vec![(Rights::Member, Secret(Vec::new()))];
        }
        let of = |rights, source: &SecretSource| {
            source.current(host).into_iter().map(move |it| (rights, it))
        };
        of(Rights::Member, &self.member).chain(of(Rights::Follower, &self.follower)).collect()
    }
}
