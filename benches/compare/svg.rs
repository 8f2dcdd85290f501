//! A small line chart over time.

use crate::support::Program;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 300.0;
const LEFT: f64 = 60.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 66.0;
const BOTTOM: f64 = HEIGHT - 48.0;
const LEGEND_PITCH: f64 = 96.0;

pub struct Line {
    pub program: Program,
    /// Seconds and value.
    pub points: Vec<(f64, f64)>,
}

/// Runs from zero to a round number.
struct Axis {
    step: f64,
    steps: u32,
}

impl Axis {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let most = values.fold(1.0, f64::max);
        let decade = 10f64.powf((most / 6.0).log10().floor());
        let mut round_steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
        let step = round_steps.find(|step| most / step <= 6.0).unwrap_or(10.0 * decade);
        Self { step, steps: (most / step).ceil() as u32 }
    }

    fn position(&self, value: f64, from: f64, to: f64) -> f64 {
        from + (to - from) * value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = usize::from(self.step < 1.0);
        let values = (0..=self.steps).map(|tick| f64::from(tick) * self.step);
        values.map(move |value| (value, format!("{value:.decimals$}")))
    }
}

pub fn chart(title: &str, time_label: &str, lines: &[Line]) -> String {
    let points = || lines.iter().flat_map(|line| &line.points);
    let times = Axis::covering(points().map(|point| point.0));
    let values = Axis::covering(points().map(|point| point.1));
    let x = |seconds| times.position(seconds, LEFT, RIGHT);
    let y = |value| values.position(value, BOTTOM, TOP);
    let mut parts = vec![
        format!(r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}""#),
        format!(r#"  viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="12" role="img">"#),
        format!("<title>{title}</title>"),
        // Its own background keeps it readable on a dark page.
        format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
        format!(r#"<text x="{LEFT}" y="24" font-size="14" font-weight="bold">{title}</text>"#),
        text(LEFT.midpoint(RIGHT), HEIGHT - 10.0, "middle", time_label),
    ];
    for (value, label) in values.ticks() {
        parts.push(polyline([(LEFT, y(value)), (RIGHT, y(value))], r##"stroke="#e3e3e3""##));
        parts.push(text(LEFT - 8.0, y(value) + 4.0, "end", &label));
    }
    parts.extend(times.ticks().map(|(seconds, label)| text(x(seconds), BOTTOM + 18.0, "middle", &label)));
    for (place, line) in lines.iter().enumerate() {
        let (stroke, left) = (stroke(line.program), LEFT + LEGEND_PITCH * place as f64);
        parts.push(polyline([(left, 44.0), (left + 24.0, 44.0)], stroke));
        parts.push(text(left + 30.0, 48.0, "start", &format!("{:?}", line.program)));
        parts.push(polyline(line.points.iter().map(|&(seconds, value)| (x(seconds), y(value))), stroke));
    }
    parts.join("\n") + "\n</svg>\n"
}

/// The peers often coincide, so the one drawn last is dashed.
fn stroke(program: Program) -> &'static str {
    match program {
        Program::Mayfly => r##"stroke="#0072b2" stroke-width="2.5""##,
        Program::Redis => r##"stroke="#e69f00" stroke-width="2""##,
        Program::Valkey => r##"stroke="#444444" stroke-width="2" stroke-dasharray="5 5""##,
    }
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r##"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="#444444">{content}</text>"##)
}

fn polyline(points: impl IntoIterator<Item = (f64, f64)>, stroke: &str) -> String {
    let points: Vec<_> = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline fill="none" {stroke} points="{}"/>"#, points.join(" "))
}
