//! The manual and the files in `deploy/` say what the server does.

use std::fs;
use std::path::{Path, PathBuf};

use understudy::config::{Config, Format, expand_variables};

use crate::harness::influx::mesh_config;
use crate::harness::{Server, cluster, free_port};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(path: &str) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

/// The name and the text of each page.
fn pages() -> Vec<(String, String)> {
    let files = fs::read_dir(root().join("docs")).unwrap();
    let names = files.map(|file| format!("docs/{}", file.unwrap().file_name().display()));
    names.filter(|name| name.ends_with(".md")).map(|name| (name.clone(), read(&name))).collect()
}

#[test]
fn every_config_in_the_docs_loads() {
    let mut loaded = 0;
    for (name, page) in pages() {
        for block in page.split("```").skip(1).step_by(2) {
            let (format, text) = match block.split_once('\n') {
                // The simulator's scenarios and applications are TOML too.
                Some(("toml", text))
                    if !text.contains("way = ")
                        && !text.contains("timeline = ")
                        && !name.ends_with("rehearsing.md") =>
                {
                    (Format::Toml, text)
                }
                Some(("yaml", text)) => (Format::Yaml, text),
                _ => continue,
            };
            let look_up =
                |name: &str| (!text.contains(&format!("{name}:-"))).then(|| "example".to_owned());
            let config =
                expand_variables(text, look_up).and_then(|text| Config::parse(&text, format));
            config.unwrap_or_else(|error| panic!("{name}: {error}\n{text}"));
            loaded += 1;
        }
    }
    assert!(loaded >= 5, "only {loaded} configs were found");
}

#[test]
fn the_example_configs_load() {
    for name in ["examples/db-1.yaml", "examples/db-2.yaml"] {
        Config::parse(&read(name), Format::Yaml).unwrap_or_else(|error| panic!("{name}: {error}"));
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |line: &str| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
    };
    let mut followed = 0;
    let others = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "ci/README.md"];
    for (name, page) in pages().into_iter().chain(others.map(|name| (name.to_owned(), read(name))))
    {
        let targets = page.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for target in targets.filter(|target| !target.contains("://")) {
            let (file, heading) = target.split_once('#').unwrap_or((target, ""));
            let own = root().join(&name);
            let path = if file.is_empty() { own } else { own.with_file_name(file) };
            assert!(path.exists(), "{name}: {target}");
            if !heading.is_empty() {
                let text = fs::read_to_string(path).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|line| anchor(line) == heading), "{name}: {target}");
                followed += 1;
            }
        }
    }
    assert!(followed >= 20, "only {followed} links to headings were found");
}

#[test]
fn every_key_is_in_the_docs() {
    let text: String = pages().into_iter().map(|(_, page)| page).collect();
    for section in ["", "listener.", "http.", "behavior.", "storage.", "cluster.", "physrep."] {
        // The refusal of an unknown key lists the known ones.
        let refusal =
            Config::parse(&format!("{section}x = 1"), Format::Toml).unwrap_err().to_string();
        let (_, known) = refusal.split_once("expected").unwrap();
        for key in known.split('`').skip(1).step_by(2) {
            let mut mentions = ['`', '.', '['].into_iter().map(|before| format!("{before}{key}"));
            assert!(mentions.any(|mention| text.contains(&mention)), "{section}{key}");
        }
    }
}

#[test]
fn the_alerts_use_metrics_that_exist_and_each_metric_is_in_the_docs() {
    let [primary, _standby] = cluster("");
    let metrics = primary.get("/metrics");
    let rules = read("deploy/alerts.yml");
    let port = free_port();
    let nobody = free_port();
    let receiver = format!(
        "http: {{port: 0}}\ncross_cluster: {{mode: slave, master: ['127.0.0.1:{nobody}']}}"
    );
    let metadb = "name: meta\nhttp: {port: 0}\nphysrep: {i_am_metadb: true}".to_owned();
    let of_ways = [mesh_config(1, port, &[port], ""), receiver, metadb]
        .map(|it| Server::start(&it).get("/metrics"));
    let names = |text: &str| {
        let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        words
            .filter_map(|word| word.strip_prefix("understudy_"))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    serde_saphyr::from_str::<serde_json::Value>(&rules).unwrap();
    let exposed = names(&metrics);
    let manual = read("docs/operations.md");
    assert!(names(&rules).len() > 4);
    let of_voters = names(&crate::automatic::trio()[0].get("/metrics"));
    let all = [exposed.clone(), of_voters.clone(), names(&of_ways.concat())].concat();
    names(&rules).iter().for_each(|name| assert!(all.contains(name), "{name}"));
    exposed.iter().for_each(|name| assert!(manual.contains(&format!("`{name}`")), "{name}"));
    let own_page = read("docs/automatic-failover.md");
    for name in of_voters.iter().filter(|name| !exposed.contains(name)) {
        assert!(own_page.contains(&format!("`understudy_{name}`")), "{name}");
    }
}
