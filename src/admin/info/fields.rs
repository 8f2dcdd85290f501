//! The fields of INFO, as typed values, and their text form.

use std::fmt::{self, Display};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Integer(i128),
    /// Shown with this many decimal places.
    Decimal(f64, usize),
    /// Shown with two places and a `%`.
    Percent(f64),
    /// A word such as `ok` or `down`, and whether it is the good one.
    Status(&'static str, bool),
    Text(String),
    /// Shown as `key=value,...`.
    Record(Vec<(String, Value)>),
}

impl Value {
    pub fn text(text: impl Display) -> Self {
        Self::Text(text.to_string())
    }

    pub fn record(pairs: impl IntoIterator<Item = (impl Display, Self)>) -> Self {
        Self::Record(pairs.into_iter().map(|(key, value)| (key.to_string(), value)).collect())
    }

    /// A good status is 1, and a bad one 0.
    pub fn number(&self) -> Option<f64> {
        match *self {
            Self::Integer(number) => Some(number as f64),
            Self::Decimal(number, _) | Self::Percent(number) => Some(number),
            Self::Status(_, is_good) => Some(u8::from(is_good).into()),
            Self::Text(_) | Self::Record(_) => None,
        }
    }

    /// What a record has under `key`.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Self::Record(pairs) = self else { return None };
        pairs.iter().find(|(known, _)| known == key).map(|(_, value)| value)
    }
}

impl Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Integer(number) => write!(out, "{number}"),
            Self::Decimal(number, places) => write!(out, "{number:.places$}"),
            Self::Percent(number) => write!(out, "{number:.2}%"),
            Self::Status(word, _) => out.write_str(word),
            // Otherwise a path could pose as another field.
            Self::Text(text) => out.write_str(&text.replace(['\r', '\n'], " ")),
            Self::Record(pairs) => out.write_str(
                &pairs.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(","),
            ),
        }
    }
}

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for Value {
            fn from(number: $integer) -> Self {
                Self::Integer(number as i128)
            }
        }
    )*};
}
from_integers!(bool, u16, i32, u32, i64, u64, usize, i128);

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&String> for Value {
    fn from(text: &String) -> Self {
        Self::Text(text.clone())
    }
}

/// The fields of one section, in order.
#[derive(Default)]
pub struct Fields(pub Vec<(String, Value)>);

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Into<Value>) {
        self.0.push((name.to_string(), value.into()));
    }

    /// Adds fields of Redis's that count something which never happens in Mayfly. Monitors expect them.
    pub fn add_zeros(&mut self, names: &[&str]) {
        for name in names {
            self.add(name, 0);
        }
    }

    /// Adds a size, and its `_human` form.
    pub fn add_bytes(&mut self, name: &str, bytes: usize) {
        let human = match bytes.max(1).ilog2() / 10 {
            power @ 1..=5 => {
                let unit = char::from(b" KMGTP"[power as usize]);
                format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
            }
            _ => format!("{bytes}B"),
        };
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), Value::Text(human));
    }
}

impl Display for Fields {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|(name, value)| write!(out, "{name}:{value}\r\n"))
    }
}
