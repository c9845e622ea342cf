//! One run as a self-contained page, with a lane for each node.

use std::time::Duration;

use html_escape::encode_quoted_attribute as escape;

use super::FailureCurve;
use super::text::{Told, losses, timeline};
use crate::run::Outcome;
use crate::scenario::{Scenario, Span};
use crate::story::{Event, EventKind, NodeId, Printed, Role, Standing, Violation, seconds};
use crate::tally::Fate;

const WIDTH: f64 = 1160.0;
/// The x coordinate of time zero. The labels are to its left.
const LEFT: f64 = 70.0;
const LANE_HEIGHT: f64 = 138.0;
/// The height of the row of a lane that shows the failure's story, if there is one.
const STORY_HEIGHT: f64 = 22.0;
const CURVE_HEIGHT: f64 = 110.0;
const MARKER_RADIUS: f64 = 8.0;
const LETTER_WIDTH: f64 = 6.4;
const WRITE_BUCKETS: usize = 240;

const LEGEND: [(&str, &str); 12] = [
    ("primary", "primary"),
    ("standby", "standby"),
    ("detected_broken_config", "broken config"),
    ("up", "up, with no role"),
    ("down", "down"),
    ("fault", "fault"),
    ("call", "operator's call"),
    ("kept", "acknowledged writes"),
    ("lost", "acknowledged, then lost"),
    ("unjudged", "acknowledged, survival unknown"),
    ("outage", "longest time without writes"),
    ("lag", "lag"),
];

const LAG_NOTE: &str = "Lag is how far a node was behind when it was read: the age of the oldest \
    surviving write that it did not yet show.";

/// Draws a run. `curve` adds a chart of when its failure became certain.
pub(crate) fn page(
    title: &str,
    scenario: &Scenario,
    outcome: &Outcome,
    curve: Option<&FailureCurve>,
) -> String {
    let Outcome { seed, story, tally, .. } = outcome;
    let losses = losses(outcome);
    let verdict = match (outcome.is_ok(), tally.lost()) {
        (true, 0) if !tally.is_settled => format!("<p class=neutral><b>{losses}</b></p>"),
        (true, 0) if tally.unjudged() > 0 => {
            format!("<p class=neutral><b>{losses}</b> No promise is known to be broken.</p>")
        }
        (true, 0) => format!("<p class=passed><b>{losses}</b> Every promise held.</p>"),
        (true, _) => format!(
            "<p class=costly><b>{losses}</b> No promise was broken: the guarantees allow such a \
             loss with these settings and faults.</p>"
        ),
        (false, 0) => format!("<p class=neutral><b>{losses}</b></p>"),
        (false, _) => format!("<p class=failed><b>{losses}</b></p>"),
    };
    let broken = |broken: &Violation| {
        let promise = escape(broken.promise);
        let evidence = escape(&broken.evidence);
        let time = seconds(broken.time);
        format!("<p class=failed><b>Broken: {promise}.</b> At {time}, {evidence}</p>")
    };
    let first = story.violations.first();
    let failure = first.map(broken).unwrap_or_default();
    let mut stories = String::new();
    if let Some(first) = first {
        stories += &format!("<h2>The story of the failure</h2>{}", story_table(first));
    }
    for other in story.violations.iter().skip(1) {
        stories += &format!("<h2>Also broken</h2>{}{}", broken(other), story_table(other));
    }
    if !tally.transactions.is_empty() {
        let lines = super::text::transaction_lines(&tally.transactions).join("\n");
        stories += &format!("<h2>The application's transactions</h2><pre>{}</pre>", escape(&lines));
    }
    let row = |Told { time, node, text, printed }| {
        let name = escape(story.name(node));
        let printed = match printed.is_empty() {
            true => String::new(),
            false => format!("<pre>{}</pre>", escape(&printed.join("\n"))),
        };
        format!("<tr><td class=time>{}<th>{name}<td>{}{printed}\n", seconds(time), escape(&text))
    };
    let rows: String = timeline(story).into_iter().map(row).collect();
    let lane_height = LANE_HEIGHT + if first.is_some() { STORY_HEIGHT } else { 0.0 };
    let chart = Chart { outcome, lane_height, svg: String::new(), top: 0.0 }.draw(curve);
    let drawn = LEGEND.iter().filter(|(class, _)| chart.contains(&format!("class='{class}'")));
    let legend: String =
        drawn.map(|(class, text)| format!("<span><i class={class}></i>{text}</span>")).collect();
    let lag_note = if tally.lag.is_empty() { "" } else { LAG_NOTE };
    let title = escape(title);
    let told = escape(&scenario.story);
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>{title}</title>\n\
         <style>{}</style>\n<h1>{title}, seed {seed}</h1>\n<p>{told}</p>\n{verdict}{failure}\n{chart}\n\
         <p class=legend>{legend}</p>\n<p class=note>{lag_note}</p>\n{stories}\n\
         <h2>All events</h2><table>{rows}</table>\n</html>\n",
        include_str!("page.css"),
    )
}

/// A violation's story. Its lines have the numbers of their markers in the lanes.
fn story_table(violation: &Violation) -> String {
    let rows = violation.story.iter().zip(1..).map(|(entry, number)| {
        let class: &str = entry.kind.into();
        format!(
            "<tr><td><b class='marker {class}'>{number}</b><td class=time>{}<th>{}<td>{}\n",
            seconds(entry.time),
            escape(&entry.node),
            escape(&entry.text)
        )
    });
    format!("<table>{}</table>", String::from_iter(rows))
}

/// What a node's lane shows as its role.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Down,
    /// The node is in no cluster, and so has no role: it is a replicant, say, or a member of a mesh.
    Up,
    In(Standing),
}

struct Chart<'a> {
    outcome: &'a Outcome,
    lane_height: f64,
    svg: String,
    /// The y coordinate of the top of the lane that is being drawn.
    top: f64,
}

impl Chart<'_> {
    fn draw(mut self, curve: Option<&FailureCurve>) -> String {
        let story = &self.outcome.story;
        let tally = &self.outcome.tally;
        let lanes_top = if curve.is_some() { CURVE_HEIGHT } else { 0.0 };
        let height = lanes_top + story.names.len() as f64 * self.lane_height;
        if let Some(window) = curve.and_then(|curve| curve.window.as_ref()) {
            let title =
                format!("decided between {} and {}", seconds(window.start), seconds(window.end));
            let x = self.x(window.start);
            self.bar("window", [x, 0.0, (self.x(window.end) - x).max(3.0), height], &title);
        }
        let steps = [1, 2, 5, 10, 20, 60, 300, 3600, 86_400].map(Duration::from_secs);
        let step = steps.into_iter().find(|step| self.outcome.elapsed < *step * 16);
        let step = step.unwrap_or(self.outcome.elapsed);
        for time in (0..).map(|count| step * count).take_while(|time| *time <= self.outcome.elapsed)
        {
            self.rule("grid", time, height);
            self.text("faint", self.x(time) - 6.0, height + 14.0, &Span(time).to_string());
        }
        story.violations.iter().for_each(|broken| self.rule("violation", broken.time, height));
        curve.inspect(|curve| self.curve(curve));
        let outage = tally.longest_outage();
        let outage_title = format!("{} without writes", seconds(tally.time_without_writes()));
        for node in story.nodes() {
            self.top = lanes_top + node.0 as f64 * self.lane_height;
            if !outage.is_empty() && tally.acked.iter().any(|write| write.node == node) {
                let x = self.x(outage.start);
                self.bar("outage", [x, 70.0, self.x(outage.end) - x, 30.0], &outage_title);
            }
            self.text("name", 0.0, 16.0, story.name(node));
            for (y, label) in [(39.0, "role"), (62.0, "faults"), (96.0, "writes")] {
                self.text("faint", 0.0, y, label);
            }
            self.roles(node);
            self.faults_and_calls(node);
            self.writes(node);
            self.lag(node);
            story.violations.first().inspect(|broken| self.markers(node, broken));
        }
        format!("<svg viewBox='0 0 {WIDTH} {}' role=img>\n{}</svg>", height + 20.0, self.svg)
    }

    /// Draws the share of the runs that fail after branching off at each time.
    fn curve(&mut self, curve: &FailureCurve) {
        let y = |share: f64| 90.0 - 62.0 * share;
        self.text(
            "name",
            0.0,
            16.0,
            "Runs that still fail, with fresh randomness from each moment on",
        );
        for (share, label) in [(0.0, "0%"), (1.0, "100%")] {
            let y = y(share);
            self.text("faint", 0.0, y + 4.0, label);
            self.svg +=
                &format!("<line class='grid' x1='{LEFT}' x2='{WIDTH}' y1='{y}' y2='{y}'/>\n");
        }
        let mut points = String::new();
        for branch in &curve.branches {
            let x = self.x(branch.time);
            let y = y(branch.failing);
            points += &format!("{x:.1},{y:.1} ");
            self.svg += &format!(
                "<circle class='branch' cx='{x:.1}' cy='{y:.1}' r='3'>\
                 <title>{:.0}% fail from {}</title></circle>\n",
                100.0 * branch.failing,
                seconds(branch.time)
            );
        }
        self.svg += &format!("<polyline class='curve' points='{points}'/>\n");
    }

    /// Draws a numbered marker for each of the node's entries in the story of `broken`. Markers that would
    /// overlap move aside, and a line leads to their true place.
    fn markers(&mut self, node: NodeId, broken: &Violation) {
        let name = self.outcome.story.name(node);
        let own = broken.story.iter().zip(1..).filter(|(entry, _)| entry.node == name);
        let own = Vec::from_iter(own);
        let spacing = 2.0 * MARKER_RADIUS + 1.0;
        let y = self.top + LANE_HEIGHT + 6.0;
        let mut free = LEFT;
        self.text("faint", 0.0, LANE_HEIGHT + 10.0, "story");
        for (place, (entry, number)) in own.iter().enumerate() {
            let at = self.x(entry.time);
            let x = at.max(free).min(WIDTH - spacing * (own.len() - 1 - place) as f64);
            free = x + spacing;
            let class: &str = entry.kind.into();
            self.svg += &format!(
                "<g class='marker {class}'><title>{} {}</title>\
                 <path d='M{at:.1} {:.1}v5L{x:.1} {:.1}'/>\
                 <circle cx='{x:.1}' cy='{y:.1}' r='{MARKER_RADIUS}'/>\
                 <text x='{x:.1}' y='{:.1}'>{number}</text></g>\n",
                seconds(entry.time),
                escape(&entry.text),
                y - MARKER_RADIUS - 12.0,
                y - MARKER_RADIUS,
                y + 3.5,
            );
        }
    }

    fn roles(&mut self, node: NodeId) {
        let mut changes = vec![(Duration::ZERO, State::Down)];
        for event in self.outcome.story.of(node) {
            let is_down = changes.last().is_some_and(|(_, state)| *state == State::Down);
            match event.what {
                EventKind::Standing(standing) => changes.push((event.time, State::In(standing))),
                EventKind::Started if is_down => changes.push((event.time, State::Up)),
                EventKind::Down => changes.push((event.time, State::Down)),
                _ => {}
            }
        }
        changes.dedup_by_key(|(_, state)| *state);
        for (index, &(from, state)) in changes.iter().enumerate() {
            let to = changes.get(index + 1).map_or(self.outcome.elapsed, |(time, _)| *time);
            let (class, label, short) = match state {
                State::In(Standing { role, epoch }) => {
                    (role.into(), format!("{role}, epoch {epoch}"), epoch.to_string())
                }
                State::Up => ("up", "up".to_owned(), String::new()),
                State::Down => ("down", "down".to_owned(), String::new()),
            };
            let width = self.x(to) - self.x(from);
            self.bar(class, [self.x(from), 23.0, width - 1.0, 24.0], &label);
            let is_dark = matches!(state, State::In(standing) if standing.role != Role::Standby);
            if let Some(label) = [label, short].iter().find(|label| fits(label, width)) {
                self.text(if is_dark { "inverse" } else { "" }, self.x(from) + 5.0, 39.0, label);
            }
        }
    }

    fn faults_and_calls(&mut self, node: NodeId) {
        let events: Vec<&Event> = self.outcome.story.of(node).collect();
        let starts = |from: usize, of_calls: bool| {
            let next = events[from..].iter().find(|event| match event.what {
                EventKind::Fault { .. } => !of_calls,
                EventKind::Call(_) => of_calls,
                _ => false,
            });
            next.map(|event| event.time)
        };
        for (index, event) in events.iter().enumerate() {
            let x = self.x(event.time);
            let told = event.what.narrate().unwrap_or_default();
            let room =
                |of_calls| starts(index + 1, of_calls).map_or(WIDTH, |next| self.x(next)) - x;
            let (class, y, width, label, room) = match &event.what {
                EventKind::Fault { step, text, .. } => {
                    let ends = |later: &&&Event| matches!(later.what, EventKind::Mended { step: ended } if ended == *step);
                    let end = events[index..].iter().find(ends).map_or(x, |end| self.x(end.time));
                    ("fault", 50.0, end - x, text, room(false))
                }
                EventKind::Call(call) => ("call", 5.0, 0.0, &call.request, room(true)),
                _ => continue,
            };
            self.bar(class, [x, y, width.max(3.0), 16.0], &told);
            let short = label.split([' ', '(']).next().unwrap_or_default();
            if let Some(label) = [label, short].into_iter().find(|label| fits(label, room)) {
                self.text("", x + 6.0, y + 12.0, label);
            }
        }
        for output in self.outcome.story.outputs.iter().filter(|output| output.node == node) {
            if let Printed::Text(text) = &output.printed {
                let title = format!("{}\n{text}", output.request);
                self.bar("call", [self.x(output.time), 5.0, 3.0, 16.0], &title);
            }
        }
    }

    fn writes(&mut self, node: NodeId) {
        let width = (WIDTH - LEFT) / WRITE_BUCKETS as f64;
        let mut buckets = vec![[0_u32; 3]; WRITE_BUCKETS + 1];
        for write in self.outcome.tally.acked.iter().filter(|write| write.node == node) {
            let kind = match write.fate {
                Fate::Kept => 0,
                Fate::Unjudged { .. } => 1,
                Fate::Lost => 2,
            };
            buckets[((self.x(write.time) - LEFT) / width) as usize][kind] += 1;
        }
        let most =
            buckets.iter().map(|counts| counts.iter().sum::<u32>()).max().unwrap_or(0).max(4);
        for (index, counts) in buckets.into_iter().enumerate() {
            let mut base = 100.0;
            for (class, count) in
                ["kept", "unjudged", "lost"].into_iter().zip(counts).filter(|(_, count)| *count > 0)
            {
                let height = 30.0 * f64::from(count) / f64::from(most);
                base -= height;
                let x = LEFT + index as f64 * width;
                self.bar(class, [x, base, width - 1.0, height], &format!("{count} {class}"));
            }
        }
    }

    fn lag(&mut self, node: NodeId) {
        let samples = &self.outcome.tally.lag;
        if !samples.is_empty() {
            self.text("faint", 0.0, 122.0, "lag");
        }
        let worst = samples.iter().map(|lag| lag.behind).max().unwrap_or_default();
        let own = samples.iter().filter(|lag| lag.node == node && !lag.behind.is_zero());
        for lag in own.clone() {
            let height =
                (22.0 * lag.behind.div_duration_f64(worst.max(Duration::from_secs(1)))).max(1.0);
            let title = format!("{} behind", seconds(lag.behind));
            self.bar("lag", [self.x(lag.time), 126.0 - height, 3.0, height], &title);
        }
        if let Some(peak) =
            own.max_by_key(|lag| lag.behind).filter(|peak| peak.behind.as_millis() > 99)
        {
            self.text("faint", self.x(peak.time) + 6.0, 114.0, &seconds(peak.behind));
        }
    }

    fn x(&self, time: Duration) -> f64 {
        let span = self.outcome.elapsed.max(Duration::from_millis(1));
        LEFT + (WIDTH - LEFT) * time.div_duration_f64(span).min(1.0)
    }

    fn bar(&mut self, class: &str, [x, y, width, height]: [f64; 4], title: &str) {
        let y = self.top + y;
        let width = width.max(1.0);
        let title = escape(title);
        self.svg += &format!(
            "<rect class='{class}' x='{x:.1}' y='{y:.1}' width='{width:.1}' height='{height:.1}'>\
             <title>{title}</title></rect>\n"
        );
    }

    fn text(&mut self, class: &str, x: f64, y: f64, text: &str) {
        let y = self.top + y;
        let text = escape(text);
        self.svg += &format!("<text class='{class}' x='{x:.1}' y='{y:.1}'>{text}</text>\n");
    }

    fn rule(&mut self, class: &str, time: Duration, height: f64) {
        let x = self.x(time);
        self.svg += &format!("<line class='{class}' x1='{x:.1}' x2='{x:.1}' y2='{height}'/>\n");
    }
}

fn fits(label: &str, width: f64) -> bool {
    label.chars().count() as f64 * LETTER_WIDTH + 8.0 <= width
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Branch;
    use crate::story::{EntryKind, Output, Story};

    #[test]
    fn text_from_a_scenario_or_a_server_stays_text() {
        let text = || "<script>".to_owned();
        let mut story = Story::made_of([(
            1,
            0,
            EventKind::Fault { step: 0, kind: crate::story::Fault::Instant, text: text() },
        )]);
        let time = Duration::ZERO;
        let entry = story.entry(EntryKind::Request, NodeId(0), time, text());
        story.violations.push(Violation::new("p", text(), time).telling([entry]));
        let printed = Printed::Text(text());
        story.outputs = vec![Output { time, node: NodeId(0), request: text(), printed }].into();
        let tally = Default::default();
        let elapsed = Duration::from_secs(2);
        let outcome = Outcome {
            seed: 0,
            story,
            tally,
            elapsed,
            trace_hash: None,
            is_judged: true,
            findings: None,
        };
        let branches = vec![Branch { time, failing: 0.25 }];
        let curve = FailureCurve { branches, window: Some(time..elapsed) };
        let page = page(&text(), &Scenario::new("standby", text()), &outcome, Some(&curve));
        assert!(page.contains("&lt;script&gt;") && !page.contains("<script>"));
        for drawn in
            ["class='violation'", "<g class='marker request'", "25% fail", "class='window'"]
        {
            assert!(page.contains(drawn), "{drawn}");
        }
    }
}
