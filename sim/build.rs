//! Stops a build without madsim's flag, with the command that works.

use std::path::Path;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_CFG_MADSIM").is_some() {
        return;
    }
    let directory = Path::new(env!("CARGO_MANIFEST_DIR"));
    let source = match git_url(directory) {
        Some(url) => format!("--git {url} understudy-sim"),
        None => format!("--path '{}'", directory.display()),
    };
    println!(
        "cargo::error=the simulator needs `--cfg madsim`. A clone sets that in .cargo/config.toml, \
         which cargo does not read for --git, and which RUSTFLAGS overrides. To install it, run: \
         RUSTFLAGS=\"--cfg madsim\" cargo install --locked {source}"
    );
}

/// The repository that cargo has fetched this crate from, if it has. Cargo keeps the files in
/// `git/checkouts/NAME/COMMIT`, and the repository in `git/db/NAME`.
fn git_url(directory: &Path) -> Option<String> {
    let repository = directory.ancestors().nth(2)?;
    let git = repository.parent().filter(|it| it.ends_with("git/checkouts"))?.parent()?;
    let fetched =
        fs::read_to_string(git.join("db").join(repository.file_name()?).join("FETCH_HEAD"));
    let url = fetched
        .ok()
        .and_then(|text| Some(text.lines().next()?.split_whitespace().last()?.to_owned()));
    Some(url.unwrap_or_else(|| "URL".to_owned()))
}
