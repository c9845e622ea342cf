//! One run as a self-contained page, with a lane for each node.

use std::time::Duration;

use html_escape::encode_quoted_attribute as escape;

use super::text::narrate;
use crate::run::Outcome;
use crate::scenario::{Scenario, Span};
use crate::story::{Event, EventKind, NodeId, Role, Standing, seconds};

const WIDTH: f64 = 1160.0;
/// The x coordinate of time zero. The labels are to its left.
const LEFT: f64 = 70.0;
const LANE_HEIGHT: f64 = 138.0;
const LETTER_WIDTH: f64 = 6.4;
const WRITE_BUCKETS: usize = 240;

const LEGEND: [(&str, &str); 9] = [
    ("primary", "primary"),
    ("standby", "standby"),
    ("detected_broken_config", "broken config"),
    ("down", "down"),
    ("fault", "fault"),
    ("call", "operator's call"),
    ("kept", "acknowledged writes"),
    ("lost", "acknowledged, then lost"),
    ("lag", "lag"),
];

pub(crate) fn page(title: &str, scenario: &Scenario, outcome: &Outcome) -> String {
    let Outcome { seed, story, tally, .. } = outcome;
    let acked = tally.acked.len();
    let lost = tally.lost();
    let mut verdict = String::new();
    for broken in &story.violations {
        let promise = escape(broken.promise);
        let evidence = escape(&broken.evidence);
        let time = seconds(broken.time);
        verdict += &format!("<p class=failed><b>Broken: {promise}.</b> At {time}, {evidence}</p>");
    }
    if outcome.is_ok() {
        verdict = format!(
            "<p class=passed><b>Every promise held.</b> {acked} writes were acknowledged, and \
             {lost} of them were lost.</p>"
        );
    }
    let row = |event: &Event| {
        let name = escape(story.name(event.node));
        let text = escape(&narrate(event)?).into_owned();
        Some(format!("<tr><td>{}<td>{name}<td>{text}\n", seconds(event.time)))
    };
    let rows: String = story.events.iter().filter_map(row).collect();
    let legend = LEGEND.map(|(class, text)| format!("<i class={class}></i>{text}")).concat();
    let title = escape(title);
    let told = escape(&scenario.story);
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>{title}</title>\n\
         <style>{}</style>\n<h1>{title}, seed {seed}</h1>\n<p>{told}</p>\n{verdict}\n{}\n\
         <p class=legend>{legend}</p>\n<table>{rows}</table>\n</html>\n",
        include_str!("page.css"),
        Chart { outcome, svg: String::new(), top: 0.0 }.draw(),
    )
}

struct Chart<'a> {
    outcome: &'a Outcome,
    svg: String,
    /// The y coordinate of the top of the lane that is being drawn.
    top: f64,
}

impl Chart<'_> {
    fn draw(mut self) -> String {
        let story = &self.outcome.story;
        let height = story.names.len() as f64 * LANE_HEIGHT;
        let steps = [1, 2, 5, 10, 20, 60, 300, 3600, 86_400].map(Duration::from_secs);
        let step = steps.into_iter().find(|step| self.outcome.elapsed < *step * 16);
        let step = step.unwrap_or(self.outcome.elapsed);
        for time in (0..).map(|count| step * count).take_while(|time| *time <= self.outcome.elapsed)
        {
            self.rule("grid", time, height);
            self.text("faint", self.x(time) - 6.0, height + 14.0, &Span(time).to_string());
        }
        for node in story.nodes() {
            self.top = node.0 as f64 * LANE_HEIGHT;
            self.text("name", 0.0, 16.0, story.name(node));
            for (y, label) in [(39.0, "role"), (62.0, "faults"), (96.0, "writes"), (122.0, "lag")] {
                self.text("faint", 0.0, y, label);
            }
            self.roles(node);
            self.faults_and_calls(node);
            self.writes(node);
            self.lag(node);
        }
        story.violations.iter().for_each(|broken| self.rule("violation", broken.time, height));
        format!("<svg viewBox='0 0 {WIDTH} {}' role=img>\n{}</svg>", height + 20.0, self.svg)
    }

    fn roles(&mut self, node: NodeId) {
        let mut changes: Vec<(Duration, Option<Standing>)> = vec![(Duration::ZERO, None)];
        for event in self.outcome.story.of(node) {
            match event.what {
                EventKind::Standing(standing) => changes.push((event.time, Some(standing))),
                EventKind::Down => changes.push((event.time, None)),
                _ => {}
            }
        }
        changes.dedup_by_key(|(_, standing)| *standing);
        for (index, &(from, standing)) in changes.iter().enumerate() {
            let to = changes.get(index + 1).map_or(self.outcome.elapsed, |(time, _)| *time);
            let (class, label) = match standing {
                Some(Standing { role, epoch }) => (role.into(), format!("{role}, epoch {epoch}")),
                None => ("down", "down".to_owned()),
            };
            let width = self.x(to) - self.x(from);
            self.bar(class, [self.x(from), 23.0, width - 1.0, 24.0], &label);
            let is_dark = standing.is_some_and(|standing| standing.role != Role::Standby);
            let short = standing.map(|standing| standing.epoch.to_string()).unwrap_or_default();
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
            let told = narrate(event).unwrap_or_default();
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
    }

    fn writes(&mut self, node: NodeId) {
        let width = (WIDTH - LEFT) / WRITE_BUCKETS as f64;
        let mut buckets = vec![[0_u32; 2]; WRITE_BUCKETS + 1];
        for write in self.outcome.tally.acked.iter().filter(|write| write.node == node) {
            buckets[((self.x(write.time) - LEFT) / width) as usize][usize::from(write.lost)] += 1;
        }
        let most = buckets.iter().map(|[kept, lost]| kept + lost).max().unwrap_or(0).max(4);
        for (index, [kept, lost]) in buckets.into_iter().enumerate() {
            let mut base = 100.0;
            for (class, count) in
                [("kept", kept), ("lost", lost)].into_iter().filter(|(_, count)| *count > 0)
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
    use crate::story::{Story, Violation};

    #[test]
    fn text_from_a_scenario_or_a_server_stays_text() {
        let text = || "<script>".to_owned();
        let mut story = Story::made_of([(
            1,
            0,
            EventKind::Fault { step: 0, kind: crate::story::Fault::Instant, text: text() },
        )]);
        story.violations.push(Violation { promise: "p", evidence: text(), time: Duration::ZERO });
        let tally = Default::default();
        let elapsed = Duration::from_secs(2);
        let outcome =
            Outcome { seed: 0, story, tally, elapsed, trace_hash: None, marks: Vec::new() };
        let page = page(&text(), &Scenario::new("standby", text()), &outcome);
        assert!(page.contains("&lt;script&gt;") && !page.contains("<script>"));
        assert!(page.contains("class='violation'"));
    }
}
