//! Runs the manual's page: each config restarts its server, and each script runs on the one it names.

use std::collections::BTreeMap;

use crate::harness::{Server, free_port};

const PAGE: &str = include_str!("../../../../docs/cross-cluster.md");

#[test]
fn the_runbook_runs_as_written() {
    let page = ["8086", "8087"]
        .iter()
        .fold(PAGE.to_owned(), |page, port| page.replace(port, &free_port().to_string()));
    let mut servers = BTreeMap::from(["east", "west"].map(|name| (name, Server::prepare(""))));
    for (index, part) in page.split("```").enumerate() {
        let lines: Vec<&str> =
            part.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        match lines[..] {
            _ if index % 2 == 0 && part.contains("### The master is lost") => {
                servers.get_mut("east").unwrap().kill()
            }
            _ if index % 2 == 0 => {}
            ["yaml", file, ..] => {
                let server = servers
                    .get_mut(file.trim_start_matches("# ").trim_end_matches(".yaml"))
                    .unwrap();
                server.kill();
                server.configure(&lines[1..].join("\n"));
                server.restart();
            }
            ["sql", place, ..] => lines[2..]
                .iter()
                .for_each(|line| run(&servers[place.trim_start_matches("-- on ")], line)),
            _ => panic!("this test cannot run: {part}"),
        }
    }
    let items = ["rope", "lamp", "tent"].map(String::from);
    servers
        .values()
        .for_each(|server| server.await_rows("SELECT item FROM app.orders ORDER BY id", &items));
}

fn run(server: &Server, line: &str) {
    let Some((call, condition)) = line.split_once(";  -- until ") else { return server.run(line) };
    let (column, value) = condition.split_once(" is ").unwrap();
    server.await_columns(call.trim_start_matches("CALL "), column, &[value]);
}
