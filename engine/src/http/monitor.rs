//! The health checks for load balancers, and the metrics for Prometheus.

use std::fmt::{Display, Write};
use std::time::Duration;

use hyper::StatusCode;
use strum::VariantArray;

use super::Server;
use super::exchange::{HttpError, HttpResult, form_value, text, typed};
use crate::config::AckMode;
use crate::log::NodeId;
use crate::replication::{ElectionCause, FailoverReport, NodeReport, PolicyReport, Role, Way};

const DEFAULT_MAX_LAG: Duration = Duration::from_secs(30);

pub(super) fn health(server: &Server) -> HttpResult {
    verdict(check_health(server))
}

/// Whether writes should be sent here.
pub(super) async fn primary_health(server: &Server) -> HttpResult {
    server.store().wait_briefly_for_quorum().await;
    let commits = || server.replication().check_commits().map_err(|reason| reason.to_string());
    verdict(check_health(server).and_then(|()| commits()))
}

/// Whether reads should be sent here.
pub(super) async fn replica_health(server: &Server, query: Option<&str>) -> HttpResult {
    let limit = match form_value(query.unwrap_or_default().as_bytes(), "max_lag_secs") {
        Some(text) => {
            let limit = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
            let reason = "max_lag_secs must be a number of seconds";
            limit.ok_or_else(|| HttpError::new(StatusCode::BAD_REQUEST, reason))?
        }
        None => DEFAULT_MAX_LAG,
    };
    verdict(server.replication().read_lag().await.and_then(|lag| match lag > limit {
        true => Err(format!("this server is {lag:.1?} behind, and max_lag_secs is {limit:?}")),
        false => Ok(()),
    }))
}

fn check_health(server: &Server) -> Result<(), String> {
    server.store().history().log().check_health().map_err(|error| error.to_string())
}

fn verdict(outcome: Result<(), String>) -> HttpResult {
    Ok(match outcome {
        Ok(()) => text(StatusCode::OK, "ok"),
        Err(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &reason),
    })
}

pub(super) async fn metrics(server: &Server) -> HttpResult {
    let mut report = server.replication().report().await;
    server.engine.report(&mut report);
    Ok(typed(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", expose(&report)))
}

/// Renders `report` in Prometheus's text format.
fn expose(report: &NodeReport) -> String {
    let mut page = MetricsText::default();
    let node = report.node.to_string();
    let name = report.name.clone().unwrap_or_default();
    page.family("info", "Which node this is.");
    page.sample(&[("node", node), ("name", name), ("version", report.version.clone())], 1);
    page.single("takes_writes", "Whether clients can write here.", u8::from(report.takes_writes));
    let has_failed = u8::from(report.error.is_some());
    page.single("failed", "Whether the disk or a broken config stops the node.", has_failed);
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
        let others = report.links.iter().filter(|link| link.way == Way::Standby).count();
        page.single("members", "How many members the node's config has.", 1 + others);
        let is_automatic = u8::from(report.automatic().is_some());
        page.single("automatic_failover", "Whether the members elect their primary.", is_automatic);
    }
    if let Some(failover) = &report.failover {
        let is_pending = u8::from(failover.configured != failover.mode());
        page.single("failover_mode_pending", "Whether the config has another mode.", is_pending);
    }
    report.policy.iter().for_each(|policy| expose_policy(policy, &mut page));
    report.automatic().iter().for_each(|it| expose_failover(it, report.node, &mut page));
    expose_certificates(report, &mut page);
    expose_backups(report, &mut page);
    let links = report.links.iter().map(|link| {
        let way = link.way.to_string();
        let direction = link.direction.to_string();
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

fn expose_policy(policy: &PolicyReport, page: &mut MetricsText) {
    page.family("ack_mode", "1 for the mode of the acknowledgement policy.");
    for mode in [AckMode::Async, AckMode::SyncQuorum] {
        page.sample(&[("mode", mode.to_string())], u8::from(mode == policy.mode));
    }
    let timeout = policy.ack_all_timeout.as_secs();
    page.single(
        "ack_all_timeout_seconds",
        "Unless 0, commits need no standby after this.",
        timeout,
    );
    page.single("policy_acks", "How many standbys the policy makes certain of.", policy.acks);
    let is_weakened = u8::from(policy.is_weakened());
    page.single("policy_weakened", "Whether that is fewer than the config asks for.", is_weakened);
}

fn expose_failover(failover: &FailoverReport, node: NodeId, page: &mut MetricsText) {
    page.single("voters", "How many voters the node's log names.", failover.voters.len());
    page.single("voter", "Whether the node is one.", u8::from(failover.voters.contains(&node)));
    if let Some(spare) = failover.spare_voters {
        page.single("spare_voters", "How many more can be lost before writes stop.", spare);
    }
    page.family("elections_total", "The elections that this process has won.");
    for cause in ElectionCause::VARIANTS {
        page.sample(
            &[("cause", cause.to_string())],
            failover.elections_won.get(cause).unwrap_or(&0),
        );
    }
}

fn expose_certificates(report: &NodeReport, page: &mut MetricsText) {
    let all = report.certificates.iter().map(|it| ([("listener", it.listener.clone())], it));
    page.family("certificate_expiry_timestamp_seconds", "When the certificate in use expires.");
    for (labels, time) in all.clone().filter_map(|(labels, it)| Some((labels, it.expires?))) {
        page.sample(&labels, time.0 / 1_000_000);
    }
    page.family("certificate_error", "Whether it has expired, or its renewal cannot be used.");
    all.for_each(|(labels, it)| page.sample(&labels, u8::from(it.error.is_some())));
}

fn expose_backups(report: &NodeReport, page: &mut MetricsText) {
    page.family("backup_age_seconds", "The age of the newest time that a backup can restore.");
    for backup in &report.backups {
        let id = backup.mark.id.to_string();
        let follows = backup.mark.follows.to_string();
        page.sample(&[("backup", id), ("follow", follows)], backup.age.as_secs());
    }
}

#[derive(Default)]
struct MetricsText {
    text: String,
    family: String,
}

impl MetricsText {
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
        let mut page = MetricsText { family: "f".into(), ..MetricsText::default() };
        page.sample(&[("peer", "a\"} 0\n\\".into())], 1);
        assert_eq!(page.text, "f{peer=\"a\\\"} 0\\n\\\\\"} 1\n");
    }
}
