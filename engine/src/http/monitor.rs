//! What load balancers and Prometheus ask.

use std::fmt::{Display, Write};

use hyper::StatusCode;
use serde::Serialize;

use super::Server;
use super::exchange::{Answer, text, typed};
use crate::replication::{Report, Role};

pub(super) fn health(server: &Server) -> Answer {
    Ok(match server.replication().store.history().check_failure() {
        Ok(()) => text(StatusCode::OK, "ok"),
        Err(halt) => text(StatusCode::SERVICE_UNAVAILABLE, &halt.to_string()),
    })
}

/// Whether writes should be sent here.
pub(super) fn primary_health(server: &Server) -> Answer {
    Ok(match server.replication().check_commits() {
        Ok(()) => text(StatusCode::OK, "ok"),
        Err(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &reason.to_string()),
    })
}

pub(super) async fn metrics(server: &Server) -> Answer {
    let mut report = server.replication().report().await;
    server.engine.report(&mut report);
    Ok(typed(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", expose(&report)))
}

/// In Prometheus's text format.
fn expose(report: &Report) -> String {
    let mut page = Page::default();
    let (node, name) = (report.node.to_string(), report.name.clone().unwrap_or_default());
    page.family("info", "Which node this is.");
    page.sample(&[("node", node), ("name", name), ("version", report.version.clone())], 1);
    page.single("takes_writes", "Whether clients can write here.", u8::from(report.takes_writes));
    let has_failed = u8::from(report.error.is_some());
    page.single("failed", "Whether a failed disk or a broken config stops the node.", has_failed);
    let is_damaged = u8::from(report.damage.is_some());
    page.single("damaged", "Whether a read has met a page that fails its checksum.", is_damaged);
    page.single("log_position", "How far the log is durable.", report.position);
    let set_aside = report.set_aside_histories;
    page.single("set_aside_histories", "Histories that lost a fork and are kept.", set_aside);
    if let Some(standing) = report.standing {
        page.single("epoch", "The epoch of the node's role.", standing.epoch);
        let is_alone = u8::from(report.alone.is_some());
        page.single("alone", "Whether the primary acknowledges without its quorum.", is_alone);
        page.family("role", "1 for the node's role in its cluster.");
        for role in [Role::Primary, Role::Standby, Role::DetectedBrokenConfig] {
            page.sample(&[("role", role.to_string())], u8::from(role == standing.role));
        }
    }
    let links = report.links.iter().map(|link| {
        let (way, direction) = (word(link.way), word(link.direction));
        ([("way", way), ("direction", direction), ("peer", link.name.clone())], link)
    });
    page.family("link_error", "Whether replication over the link is failing.");
    for (labels, link) in links.clone() {
        page.sample(&labels, u8::from(link.error.is_some()));
    }
    page.family("link_lag_seconds", "The age of the oldest write not passed on, where known.");
    for (labels, lag) in links.filter_map(|(labels, link)| Some((labels, link.lag?))) {
        page.sample(&labels, lag.as_secs_f64());
    }
    for figure in &report.figures {
        page.single(&figure.name, &figure.help, figure.value);
    }
    page.text
}

fn word(variant: impl Serialize) -> String {
    serde_json::json!(variant).as_str().expect("the variant has no fields").to_owned()
}

#[derive(Default)]
struct Page {
    text: String,
    family: String,
}

impl Page {
    fn family(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.family = format!("understudy_{name}");
        let _ = writeln!(self.text, "# HELP {0} {help}\n# TYPE {0} {kind}", self.family);
    }

    fn sample(&mut self, labels: &[(&str, String)], value: impl Display) {
        let label = |(name, value): &(&str, String)| {
            let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            format!("{name}=\"{value}\"")
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        let _ = writeln!(self.text, "{}{labels} {value}", self.family);
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help);
        self.sample(&[], value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_inside_its_label() {
        let mut page = Page { family: "f".into(), ..Page::default() };
        page.sample(&[("peer", "a\"} 0\n\\".into())], 1);
        assert_eq!(page.text, "f{peer=\"a\\\"} 0\\n\\\\\"} 1\n");
    }
}
