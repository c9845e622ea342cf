//! Loads a config, and completes it from environment variables.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::Outcome;
use crate::accounts::PASSWORD_BYTES_MAX;
use crate::config::{Config, Format, Secret, decode_text, expand_variables};

/// The file's config, or the default one, with the directives in `lrl` and the environment's secrets.
pub(super) fn load_config(path: Option<&Path>, lrl: Option<&Path>) -> Outcome<Config> {
    let mut config = match path {
        Some(path) => read(path).map_err(|error| format!("{}: {error}", path.display()))?,
        None => Config::default(),
    };
    if let Some(path) = lrl {
        read_lrl(&mut config, path).map_err(|error| format!("{}: {error}", path.display()))?;
    }
    let secret = |name| std::env::var_os(name).map(|value| Secret(value.into_vec()));
    config.secret = secret("UNDERSTUDY_CLUSTER_SECRET");
    config.follower_secret = secret("UNDERSTUDY_FOLLOWER_SECRET");
    config.root_password = secret("UNDERSTUDY_ROOT_PASSWORD");
    if config.root_password.as_ref().is_some_and(|it| it.0.len() > PASSWORD_BYTES_MAX) {
        return Err(
            format!("UNDERSTUDY_ROOT_PASSWORD is longer than {PASSWORD_BYTES_MAX} bytes").into()
        );
    }
    Ok(config)
}

fn read(path: &Path) -> Outcome<Config> {
    let format = Format::of(path)?;
    let bytes = std::fs::read(path)?;
    let text = expand_variables(&decode_text(&bytes)?, |name| std::env::var(name).ok())?;
    Ok(Config::parse(&text, format)?)
}

fn read_lrl(config: &mut Config, path: &Path) -> Outcome {
    Ok(config.read_lrl(&decode_text(&std::fs::read(path)?)?)?)
}
