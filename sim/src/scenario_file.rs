//! Scenarios as TOML files, in both directions.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use toml::{Spanned, Table, Value};
use understudy::bounds::Bound;
use understudy::config::{Config, blame_odd_space};
use understudy::host::Address;

use crate::scenario::{
    Action, Application, ConfigFile, Expectations, Scenario, Selector, Site, Start, Step, Topology,
    WorkloadSection, check_connections, engine_config, merge, read_text,
};
use crate::ways;

const FORMAT: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: Option<Spanned<u32>>,
    way: Spanned<String>,
    story: String,
    #[serde(default)]
    seeds: Vec<u64>,
    #[serde(default)]
    tls: bool,
    #[serde(default)]
    every_node: Table,
    #[serde(default)]
    nodes: BTreeMap<Spanned<String>, Table>,
    #[serde(default)]
    configs: BTreeMap<Spanned<String>, PathBuf>,
    app: Option<Spanned<PathBuf>>,
    #[serde(default)]
    small_bounds: Vec<Bound>,
    #[serde(default)]
    workload: WorkloadSection,
    #[serde(default)]
    timeline: Vec<Spanned<Table>>,
    #[serde(default)]
    finally: Vec<Spanned<Table>>,
    #[serde(default)]
    expect: Expectations,
}

/// A second parse of the same text, which finds mistakes while their line numbers are still known. It reads
/// the configs with the engine's own schema.
#[derive(Deserialize)]
struct Proof {
    #[serde(rename = "every_node")]
    _shared: Option<Config>,
    #[serde(default, rename = "nodes")]
    _own: BTreeMap<String, Config>,
    #[serde(default)]
    expect: ExpectedNames,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ExpectedNames {
    roles: BTreeMap<Spanned<String>, String>,
}

impl Scenario {
    pub fn load(path: &Path) -> Result<Scenario, String> {
        let text = read_text(path)?;
        let explain = |error| format!("{}: {}", path.display(), blame_odd_space(&text, error));
        Scenario::parse_in(&path.with_file_name(""), &text).map_err(explain)
    }

    /// The files that the scenario in `path` names as its configs and its application, as far as it can be
    /// read.
    pub fn files_named_in(path: &Path) -> Vec<PathBuf> {
        let file = read_text(path).ok().and_then(|text| toml::from_str::<File>(&text).ok());
        let named = |it: File| it.configs.into_values().chain(it.app.map(Spanned::into_inner));
        file.into_iter().flat_map(named).map(|name| path.with_file_name("").join(name)).collect()
    }

    pub fn parse(text: &str) -> Result<Scenario, String> {
        Scenario::parse_in(Path::new(""), text)
    }

    /// The paths in `text` are relative to `directory`.
    fn parse_in(directory: &Path, text: &str) -> Result<Scenario, String> {
        let at = |offset: usize, message: String| {
            format!("line {}: {message}", text[..offset].split('\n').count())
        };
        let mut file: File = toml::from_str(text).map_err(|error| error.to_string())?;
        if let Some(format) = file.format.take().filter(|format| *format.get_ref() != FORMAT) {
            let message = format!("this simulator reads format {FORMAT}, not {format}");
            return Err(at(format.span().start, message));
        }
        let proof: Proof = toml::from_str(text).map_err(|error| error.to_string())?;
        let way = ways::named(file.way.get_ref()).map_err(|why| at(file.way.span().start, why))?;
        file.take_in_configs(directory).map_err(|(offset, why)| at(offset, why))?;
        let named = file.nodes.iter().map(|(name, own)| (name.get_ref().clone(), own.clone()));
        let mut scenario = Scenario {
            seeds: file.seeds,
            tls: file.tls,
            every_node: file.every_node,
            nodes: named.collect(),
            small_bounds: file.small_bounds,
            workload: file.workload,
            expect: file.expect,
            ..Scenario::new(way.name(), file.story.trim().to_owned())
        };
        if scenario.nodes.is_empty() {
            return Err("`nodes` is empty; a scenario needs at least one".to_owned());
        }
        let blame =
            |name: &Spanned<String>, why| at(name.span().start, format!("node {name}: {why}"));
        for (name, config) in file.nodes.keys().zip(scenario.configs()) {
            check_node(name.get_ref(), &config).map_err(|why| blame(name, why))?;
        }
        let topology = scenario.topology();
        for (name, config) in file.nodes.keys().zip(&topology.nodes) {
            let checked = way.peers(&topology, config);
            let checked =
                checked.and_then(|peers| peers.iter().try_for_each(|it| scenario.check_name(it)));
            checked.map_err(|why| blame(name, why))?;
        }
        if let Some(name) = file.app {
            let application = Application::load(directory, name.get_ref());
            application
                .and_then(|it| scenario.set_application(Some(Arc::new(it))))
                .map_err(|why| at(name.span().start, why))?;
        }
        let steps = |written: Vec<Spanned<Table>>, only_calls: bool| {
            let offsets = Vec::from_iter(written.iter().map(|step| step.span().start));
            let read = |table: Spanned<Table>| {
                let offset = table.span().start;
                scenario
                    .read_step(table.into_inner(), &topology, only_calls)
                    .map_err(|why| at(offset, why))
            };
            let steps = written.into_iter().map(read).collect::<Result<Vec<Step>, String>>()?;
            check_connections(&steps).map_err(|(index, why)| at(offsets[index], why))?;
            Ok::<_, String>(steps)
        };
        let offsets = Vec::from_iter(file.timeline.iter().map(|step| step.span().start));
        let timeline = steps(file.timeline, false)?;
        scenario.finally = steps(file.finally, true)?;
        scenario.timeline = timeline;
        for (index, offset) in offsets.into_iter().enumerate() {
            let Step { on, action: Action::Reconfigure { .. }, .. } = &scenario.timeline[index]
            else {
                continue;
            };
            for name in on {
                check_node(name, &scenario.config_after(scenario.node(name), index + 1))
                    .map_err(|why| at(offset, format!("node {name}: {why}")))?;
            }
        }
        for name in proof.expect.roles.keys() {
            scenario.check_name(name.get_ref()).map_err(|why| at(name.span().start, why))?;
        }
        Ok(scenario)
    }

    fn read_step(
        &self,
        table: Table,
        topology: &Topology,
        only_calls: bool,
    ) -> Result<Step, String> {
        let step = Step::from_table(table)?;
        let keeps_roles = step.action.is_command() && !matches!(step.action, Action::Failover(_));
        if only_calls && !step.action.is_call() && !keeps_roles {
            return Err(
                "`finally` holds only `sql` and `http` steps, and commands other than `failover`"
                    .to_owned(),
            );
        }
        if only_calls && matches!(step.start, Start::When(_)) {
            return Err("a step of `finally` cannot wait for a mark".to_owned());
        }
        for name in step.names() {
            match Selector::parse(name)? {
                Some(selector) => selector.check(topology)?,
                None => self.check_name(name)?,
            }
        }
        Ok(step)
    }

    /// The text of a file that reads back as this scenario.
    pub fn to_toml(&self) -> String {
        let mut lines = vec![
            format!("way = {}", Value::from(self.way)),
            format!("story = {}", Value::from(self.story.as_str())),
        ];
        if !self.seeds.is_empty() {
            lines.push(format!("seeds = {:?}", self.seeds));
        }
        if let Some(application) = &self.application {
            lines.push(format!("app = {}", Value::from(&*application.location.to_string_lossy())));
        }
        lines.extend(self.tls.then(|| "tls = true".to_owned()));
        if !self.small_bounds.is_empty() {
            let names = Value::try_from(&self.small_bounds).expect("a bound is a name");
            lines.push(format!("small_bounds = {names}"));
        }
        lines.push(String::new());
        dotted("every_node", &self.every_node, &mut lines);
        for (name, config) in &self.nodes {
            let path = format!("nodes.{}", key(name));
            if config.is_empty() {
                lines.push(format!("{path} = {{}}"));
            }
            dotted(&path, config, &mut lines);
        }
        let workload = Value::try_from(&self.workload).expect("a workload is a table");
        lines.push(format!("\nworkload = {workload}"));
        for (name, steps) in [("timeline", &self.timeline), ("finally", &self.finally)] {
            if !steps.is_empty() {
                lines.push(format!("\n{name} = ["));
                lines.extend(steps.iter().map(|step| format!("  {},", step.to_toml())));
                lines.push("]".to_owned());
            }
        }
        let expect = Table::try_from(&self.expect).expect("expectations are a table");
        dotted("expect", &expect, &mut lines);
        lines.join("\n") + "\n"
    }
}

impl File {
    /// Reads the files of `configs` into `nodes`. What the scenario itself says of a node wins. An error
    /// has its offset in the scenario.
    fn take_in_configs(&mut self, directory: &Path) -> Result<(), (usize, String)> {
        let read = |(name, path): (&Spanned<String>, &PathBuf)| {
            let file = ConfigFile::read(&directory.join(path), Some(name.get_ref()));
            file.map_err(|why| (name.span().start, why))
        };
        let site = Site::new(self.configs.iter().map(read).collect::<Result<_, _>>()?);
        let names = self.nodes.keys().chain(self.configs.keys()).map(|name| name.get_ref().clone());
        let mut configs = site.nodes(&Vec::from_iter(names));
        for name in self.configs.keys() {
            let why = || (name.span().start, format!("`{name}` cannot be a host's name"));
            let mut config = configs.remove(name.get_ref()).ok_or_else(why)?;
            merge(&mut config, &self.every_node);
            self.nodes.get(name).inspect(|own| merge(&mut config, own));
            self.nodes.insert(name.clone(), config);
        }
        Ok(())
    }
}

fn check_node(name: &str, config: &Table) -> Result<(), String> {
    match format!("{name}:1").parse::<Address>() {
        Ok(address) if !address.is_loopback() && !name.starts_with('.') => {}
        _ => return Err("its name must be a host name, and not a loopback one".to_owned()),
    }
    engine_config(config).map(drop).map_err(|error| error.to_string())
}

/// Appends a `dotted.key = value` line to `lines` for each setting in `table`.
fn dotted(path: &str, table: &Table, lines: &mut Vec<String>) {
    for (name, value) in table {
        let path = format!("{path}.{}", key(name));
        match value {
            Value::Table(inner) if !inner.is_empty() => dotted(&path, inner, lines),
            _ => lines.push(format!("{path} = {value}")),
        }
    }
}

fn key(name: &str) -> String {
    let bare = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if bare { name.to_owned() } else { Value::from(name).to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Recipe;

    const PAIR: &str = r#"way = "standby"
story = "A pair."
nodes.a.cluster.standby_remotes = [{ name = "b", address = "b:8086" }]
nodes.b.cluster.standby_remotes = [{ name = "a", address = "a:8086" }]
nodes.b.cluster.bootstrap_role = "standby"
timeline = [
  { at = "1s", do = "crash", on = "a", for = "2s" },
  { on = "b", sql = "SELECT 1", rows = [[1]] },
]
expect.roles = { a = "primary 0" }
expect.marks = ["LogTailCut"]
"#;

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        for (right, wrong, line, phrase) in [
            ("standby\"\nstory", "stand-by\"\nstory", 1, "stand-by"),
            ("story", "format = 2\nstory", 2, "format 1"),
            ("story", "small_bounds = [\"TermsLost\"]\nstory", 2, "`TermsKept`"),
            ("b:8086", "c:8086", 3, "no node `c`"),
            ("bootstrap_role", "bootstrap_rule", 5, "bootstrap_rule"),
            ("\"crash\"", "\"smash\"", 7, "smash"),
            ("\"crash\"", "\"reset\"", 7, "takes no `for`"),
            ("\"1s\"", "\"soon\"", 7, "not a duration"),
            ("on = \"a\"", "on = \"z\"", 7, "no node `z`"),
            ("on = \"b\", ", "", 8, "needs `on`"),
            ("rows", "rose", 8, "rose"),
            ("on = \"a\"", "on = \"@boss\"", 7, "@primary, @standby"),
            ("on = \"a\"", "on = \"@replicant\"", 7, "can be `@replicant`"),
            ("on = \"a\"", "on = \"@mark\"", 7, "needs `when`"),
            ("at = \"1s\"", "when = \"Promoted\"", 7, "`PromotionCaughtUp`"),
            ("at = \"1s\"", "by = \"a\"", 7, "needs `when`"),
            ("sql = \"SELECT 1\"", "connection = \"c\", sql = \"BEGIN\"", 8, "left open"),
            ("on = \"b\"", "on = [\"a\", \"b\"], connection = \"c\"", 8, "to one node"),
            ("do = \"crash\", on = \"a\", for = \"2s\"", "do = \"load\"", 7, "`load` needs"),
            ("story", "app = \"none.toml\"\nstory", 2, "none.toml"),
            ("story", "configs.a = \"none.yaml\"\nstory", 2, "none.yaml"),
            ("primary 0", "boss", 10, "boss"),
            ("{ a = ", "{ z = ", 10, "no node `z`"),
            ("LogTailCut", "LogTaleCut", 11, "LogTaleCut"),
        ] {
            let error = Scenario::parse(&PAIR.replacen(right, wrong, 1)).err().expect(wrong);
            assert!(error.contains(&format!("line {line}")) && error.contains(phrase), "{error}");
        }
    }

    #[test]
    fn a_written_scenario_reads_back_the_same() {
        let generated = ways::ALL
            .iter()
            .flat_map(|way| (0..200).map(|seed| ways::generate(*way, &Recipe::new(seed))));
        for scenario in generated.chain([Scenario::parse(PAIR).unwrap()]) {
            let text = scenario.to_toml();
            let read = Scenario::parse(&text).unwrap_or_else(|error| panic!("{error}\n{text}"));
            assert_eq!(read.timeline, scenario.timeline);
            assert_eq!(read.small_bounds, scenario.small_bounds);
            assert_eq!(read.configs(), scenario.configs());
            assert_eq!((read.workload, read.expect), (scenario.workload, scenario.expect));
        }
    }
}
