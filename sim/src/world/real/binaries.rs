//! Which server each real node runs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::scenario::Scenario;
use crate::story::NodeId;

pub(crate) struct Binaries {
    common: PathBuf,
    /// The binaries that single nodes run in place of `common`, until they are upgraded.
    own: RefCell<BTreeMap<NodeId, PathBuf>>,
    /// Whether any node had one at the start.
    pub(super) are_mixed: bool,
}

impl Binaries {
    /// Each argument is `FILE` or `NODE=FILE`.
    pub fn new(scenario: &Scenario, arguments: &[String]) -> Result<Binaries, String> {
        let mut common = std::env::current_exe().unwrap_or_default().with_file_name("understudy");
        let mut own = BTreeMap::new();
        for argument in arguments {
            match argument.split_once('=').filter(|(name, _)| !name.contains('/')) {
                Some((name, file)) => {
                    scenario.check_name(name).map_err(|error| format!("--binary: {error}"))?;
                    own.insert(scenario.node(name), find(file.as_ref())?);
                }
                None => common = argument.into(),
            }
        }
        Ok(Binaries { common: find(&common)?, are_mixed: !own.is_empty(), own: own.into() })
    }

    pub(super) fn of(&self, node: NodeId) -> PathBuf {
        self.own.borrow().get(&node).unwrap_or(&self.common).clone()
    }

    pub(super) fn upgrade(&self, node: NodeId) {
        self.own.borrow_mut().remove(&node);
    }
}

fn find(binary: &Path) -> Result<PathBuf, String> {
    binary.canonicalize().map_err(|error| {
        format!("{}: {error}; run `cargo build --release`, or give --binary", binary.display())
    })
}
