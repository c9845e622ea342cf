//! The manual and the files in `deploy/` say what the server does.

use std::fs;
use std::path::Path;

use understudy::config::{Config, Format, expand_variables};

use crate::harness::influx::mesh_config;
use crate::harness::{Server, cluster, free_port};

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

/// The name and the text of each page.
fn pages() -> Vec<(String, String)> {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
    let names = files.map(|file| format!("docs/{}", file.unwrap().file_name().display()));
    names.filter(|name| name.ends_with(".md")).map(|name| (name.clone(), read(&name))).collect()
}

#[test]
fn every_config_in_the_docs_loads() {
    let mut loaded = 0;
    for (name, page) in pages() {
        for block in page.split("```").skip(1).step_by(2) {
            let (format, text) = match block.split_once('\n') {
                // The simulator's scenarios are TOML too.
                Some(("toml", text)) if !text.contains("way = ") => (Format::Toml, text),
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
fn every_key_is_in_the_docs() {
    let text: String = pages().into_iter().map(|(_, page)| page).collect();
    for section in ["", "listener.", "http.", "behavior.", "storage.", "cluster."] {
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
    let (metrics, rules) = (primary.get("/metrics"), read("deploy/alerts.yml"));
    let (port, nobody) = (free_port(), free_port());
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
    let (exposed, manual) = (names(&metrics), read("docs/operations.md"));
    assert!(names(&rules).len() > 4);
    let all = [exposed.clone(), names(&of_ways.concat())].concat();
    names(&rules).iter().for_each(|name| assert!(all.contains(name), "{name}"));
    exposed.iter().for_each(|name| assert!(manual.contains(&format!("`{name}`")), "{name}"));
}
