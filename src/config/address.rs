//! Where another server listens.

use std::fmt;

use super::syntax::{Integer, Lines, Outcome, Syntax, Word, is_plain, split_list};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// The text, if it can stand as a host in a config file, a log and a field of INFO.
    pub fn host_from(text: &[u8]) -> Option<String> {
        (is_plain(text) && text.len() < 256 && !text.iter().any(|byte| b",=".contains(byte)))
            .then(|| String::from_utf8_lossy(text).into_owned())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

/// `host port`, or `no one`.
pub struct Primary;

impl Syntax<Option<Address>> for Primary {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut Option<Address>) -> Outcome {
        *value = match words {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, _] => Some(Address {
                host: Address::host_from(host).ok_or("Invalid master host")?,
                port: Integer(0, 65535).read(&words[1..]).map_err(|_| "Invalid master port")?,
            }),
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn show(&self, value: &Option<Address>) -> Vec<u8> {
        value.as_ref().map(|Address { host, port }| format!("{host} {port}")).unwrap_or_default().into()
    }

    fn lines(&self, value: &Option<Address>) -> Lines {
        vec![split_list(&if value.is_some() { self.show(value) } else { b"no one".into() })]
    }
}
