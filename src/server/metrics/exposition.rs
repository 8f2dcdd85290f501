//! Turns the fields of INFO into Prometheus's text format, as a table of metrics says.

use std::collections::BTreeMap;

use crate::admin::InfoValue;

/// One row of the table. Neighbouring rows with one name make one metric.
pub struct Metric {
    name: &'static str,
    kind: &'static str,
    /// An INFO field, or `field.key` for one whose value is a record. A `*` at the end of the field
    /// stands for any text, and gives a sample for each field that fits.
    source: &'static str,
    help: &'static str,
    value: Value,
    labels: &'static [(&'static str, Label)],
}

#[derive(Clone, Copy)]
pub enum Value {
    DividedBy(f64),
    /// Divided by this other field; absent while that is zero.
    ShareOf(&'static str),
    /// The metric is there for its labels.
    One,
}

#[derive(Clone, Copy)]
pub enum Label {
    Fixed(&'static str),
    /// What the `*` stood for.
    Wildcard,
    FieldName,
    /// The value of a key in the same field.
    Key(&'static str),
    /// The value of another field.
    Field(&'static str),
}

pub const fn gauge(name: &'static str, source: &'static str, help: &'static str) -> Metric {
    Metric { name, kind: "gauge", source, help, value: Value::DividedBy(1.0), labels: &[] }
}

pub const fn counter(name: &'static str, source: &'static str, help: &'static str) -> Metric {
    Metric { kind: "counter", ..gauge(name, source, help) }
}

impl Metric {
    pub const fn value(self, value: Value) -> Self {
        Self { value, ..self }
    }

    pub const fn labels(self, labels: &'static [(&'static str, Label)]) -> Self {
        Self { labels, ..self }
    }
}

pub struct Info(BTreeMap<String, InfoValue>);

impl Info {
    pub fn new(fields: impl IntoIterator<Item = (impl Into<String>, InfoValue)>) -> Self {
        Self(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    pub fn field(&self, name: &str) -> Option<&InfoValue> {
        self.0.get(name)
    }

    /// A metric whose field is absent is left out.
    pub fn expose(&self, table: &[Metric]) -> String {
        let mut text = String::new();
        for rows in table.chunk_by(|first, second| first.name == second.name) {
            let samples: String = rows.iter().flat_map(|row| self.samples(row)).collect();
            if !samples.is_empty() {
                let Metric { name, kind, help, .. } = rows[0];
                text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}");
            }
        }
        text
    }

    fn samples(&self, metric: &Metric) -> impl Iterator<Item = String> {
        let (pattern, key) = metric.source.split_once('.').unwrap_or((metric.source, ""));
        let start = pattern.trim_end_matches('*');
        let fits = move |name: &str| name == pattern || start != pattern && name.starts_with(start);
        self.0.range(start.to_owned()..).take_while(move |(name, _)| fits(name)).filter_map(
            move |(name, field)| {
                let source = if key.is_empty() { field } else { field.get(key)? };
                let value = match metric.value {
                    Value::DividedBy(divisor) => source.number()? / divisor,
                    Value::ShareOf(other) => {
                        source.number()? / self.field(other)?.number().filter(|&all| all != 0.0)?
                    }
                    Value::One => 1.0,
                };
                let label = |&(label, source): &(&str, Label)| {
                    let text = match source {
                        Label::Fixed(text) => text.into(),
                        Label::Wildcard => name[start.len()..].into(),
                        Label::FieldName => name.clone(),
                        Label::Key(key) => field.get(key)?.to_string(),
                        Label::Field(other) => self.field(other)?.to_string(),
                    };
                    Some(format!("{label}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")))
                };
                Some(match metric.labels.iter().filter_map(label).collect::<Vec<_>>().join(",") {
                    labels if labels.is_empty() => format!("{} {value}\n", metric.name),
                    labels => format!("{}{{{labels}}} {value}\n", metric.name),
                })
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_become_samples_and_labels_stay_text() {
        let info = Info::new([
            ("used", 5.into()),
            ("used_peak", 9.into()),
            ("max", 0.into()),
            ("e_a\"}\\", InfoValue::record([("count", 1500.into())])),
            ("link", InfoValue::Status("up", true)),
        ]);
        let table = [
            gauge("bytes", "used", "A."),
            gauge("share", "used", "B.").value(Value::ShareOf("max")),
            gauge("absent", "use", "C."),
            counter("errors", "e_*.count", "D.")
                .value(Value::DividedBy(1e3))
                .labels(&[("e", Label::Wildcard)]),
            counter("errors", "link", "").labels(&[("e", Label::Field("max"))]),
        ];
        assert_eq!(
            info.expose(&table),
            "# HELP bytes A.\n# TYPE bytes gauge\nbytes 5\n# HELP errors D.\n# TYPE errors counter\n\
             errors{e=\"a\\\"}\\\\\"} 1.5\nerrors{e=\"0\"} 1\n"
        );
    }
}
