//! Each file under `scenarios/` is a test, with a snapshot of its story beside it.

use std::path::{Path, PathBuf};
use std::{env, fs};

use libtest_mimic::{Arguments, Failed, Trial};

/// The environment variable that names other seeds than the usual ones, such as `100..200`.
const CHOSEN_SEEDS: &str = "UNDERSTUDY_SEEDS";
const SEEDS: u64 = 5;
/// These are the stories that the project is about, so they get more seeds.
const HEADLINES: [&str; 3] = ["split-brain", "epoch-race", "lost-primary"];
const HEADLINE_SEEDS: u64 = 25;
/// A seed of this one costs as much as thirty of any other.
const CROWD: &str = "two-hundred-replicants";

fn main() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    // Failures then print a command that works as it is from the top of the repository.
    env::set_current_dir(root).unwrap();
    let files = entries("scenarios".as_ref()).into_iter().flat_map(|way| entries(&way));
    let scenarios = files.filter(|file| file.extension().is_some_and(|kind| kind == "toml"));
    let trials = scenarios.map(|file| {
        let name = file.strip_prefix("scenarios").unwrap().with_extension("");
        Trial::test(name.to_string_lossy().into_owned(), move || test(root, &file))
    });
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit();
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn test(root: &Path, file: &Path) -> Result<(), Failed> {
    let name = file.file_stem().unwrap().to_str().unwrap();
    if let Ok(chosen) = env::var(CHOSEN_SEEDS) {
        let seeds =
            understudy_sim::seed_range(&chosen).map_err(|why| format!("{CHOSEN_SEEDS}: {why}"))?;
        // The snapshot is what the usual seeds have in common, so other seeds are not compared with it.
        return Ok(understudy_sim::test_scenario(file, seeds).map(drop)?);
    }
    let seeds = match name {
        CROWD => 1,
        _ if HEADLINES.contains(&name) => HEADLINE_SEEDS,
        _ => SEEDS,
    };
    let outline = understudy_sim::test_scenario(file, 0..seeds)?;
    insta::with_settings!({
        snapshot_path => root.join(file).with_file_name("snapshots"),
        prepend_module_to_snapshot => false,
        omit_expression => true,
    }, {
        insta::assert_snapshot!(name, outline);
    });
    Ok(())
}
