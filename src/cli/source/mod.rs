//! `--check-source`: lists what a running Redis or Valkey has that would not carry over. It only reads.

mod checks;
mod connection;
mod report;

use std::ffi::OsStr;
use std::io::{self, Write};

use crate::config::{Address, Settings};
use connection::Connection;

/// `settings` are those that Mayfly is to run with.
pub fn check(address: &OsStr, settings: &Settings) -> io::Result<()> {
    let address = address.to_str().and_then(parse_address).ok_or_else(|| {
        io::Error::other(format!("--check-source needs HOST:PORT, not '{}'", address.display()))
    })?;
    let report = Connection::open(&address, settings)
        .and_then(|connection| checks::run(connection, settings))
        .map_err(|error| io::Error::other(format!("cannot check {address}: {error}")))?;
    write!(io::stdout(), "{address} is {report}")?;
    if report.is_clear() { Ok(()) } else { Err(io::Error::other("the move is not known to be safe")) }
}

fn parse_address(text: &str) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host);
    Some(Address { host: Address::host_from(host.as_bytes())?, port: port.parse().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_a_host_and_a_port() {
        assert_eq!(parse_address("[::1]:6379"), Some(Address { host: "::1".into(), port: 6379 }));
        assert_eq!(parse_address("cache:1"), Some(Address { host: "cache".into(), port: 1 }));
        for bad in ["", "cache", "cache:", ":6379", "cache:65536", "a b:1"] {
            assert_eq!(parse_address(bad), None, "{bad}");
        }
    }
}
