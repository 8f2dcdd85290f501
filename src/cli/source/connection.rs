//! A blocking RESP2 connection to the server that is being checked.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use crate::config::{Address, Settings};
use crate::resp::encode_command;
use crate::resp::number::parse_integer;
use crate::server::tls;

/// For connecting, and for each read and write.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_LINE: u64 = 64 << 10;
/// No reply that is asked for nests deeper.
const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq)]
pub enum Reply {
    /// A string or a number. A null is empty.
    Text(Vec<u8>),
    Array(Vec<Reply>),
    Error(Vec<u8>),
}

impl Reply {
    pub fn text(&self) -> &[u8] {
        if let Self::Text(text) = self { text } else { b"" }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }

    /// The names and values of a map.
    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.items().as_chunks().0.iter().map(|[name, value]| (name.text(), value.text()))
    }

    pub fn field(&self, wanted: &str) -> &[u8] {
        self.pairs().find(|(name, _)| *name == wanted.as_bytes()).map_or(b"", |(_, value)| value)
    }

    fn read(source: &mut impl BufRead, depth: usize) -> io::Result<Self> {
        let malformed = || io::Error::new(ErrorKind::InvalidData, "its reply is not RESP");
        let mut line = Vec::new();
        if source.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it has closed the connection"));
        }
        let (kind, rest) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or_else(malformed)?;
        match (kind, parse_integer(rest)) {
            (b'+' | b':', _) => Ok(Self::Text(rest.into())),
            (b'-', _) => Ok(Self::Error(rest.into())),
            (b'$' | b'*', Some(-1)) => Ok(Self::Text(Vec::new())),
            (b'$', Some(len @ 0..)) => {
                let mut text = Vec::new();
                source.by_ref().take(len as u64).read_to_end(&mut text)?;
                source.read_exact(&mut [0; 2])?;
                Ok(Self::Text(text))
            }
            (b'*', Some(len @ 0..)) if depth < MAX_DEPTH => {
                (0..len).map(|_| Self::read(source, depth + 1)).collect::<io::Result<_>>().map(Self::Array)
            }
            _ => Err(malformed()),
        }
    }
}

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

pub struct Connection(BufReader<Box<dyn Stream>>);

impl Connection {
    /// Connects and logs in as a replica with these settings would.
    pub fn open(address: &Address, settings: &Settings) -> io::Result<Self> {
        let socket = connect(address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = if settings.tls_replication {
            let name = ServerName::try_from(address.host.clone()).unwrap_or(socket.peer_addr()?.ip().into());
            let session = ClientConnection::new(tls::client_config(settings)?, name);
            Box::new(StreamOwned::new(session.map_err(io::Error::other)?, socket))
        } else {
            Box::new(socket)
        };
        let mut connection = Self(BufReader::new(stream));
        if !settings.masterauth.is_empty() {
            let mut login: Vec<&[u8]> = vec![b"AUTH", &settings.masterauth];
            if !settings.masteruser.is_empty() {
                login.insert(1, &settings.masteruser);
            }
            if let Reply::Error(error) = connection.call(&login)? {
                return Err(io::Error::other(format!("it refuses the login: {}", error.escape_ascii())));
            }
        }
        Ok(connection)
    }

    pub fn call(&mut self, command: &[&[u8]]) -> io::Result<Reply> {
        self.send([command])?;
        self.receive()
    }

    /// Sends commands in one piece. A `receive` must follow for each.
    pub fn send<'a>(&mut self, commands: impl IntoIterator<Item = impl AsRef<[&'a [u8]]>>) -> io::Result<()> {
        let mut bytes = Vec::new();
        for command in commands {
            encode_command(&mut bytes, command.as_ref().iter().copied());
        }
        self.0.get_mut().write_all(&bytes)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.0, 0).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
            _ => error,
        })
    }
}

/// Connects to the first of the host's addresses that answers.
fn connect(address: &Address) -> io::Result<TcpStream> {
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for candidate in (&*address.host, address.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, PATIENCE));
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_that_is_cut_short_or_foreign_is_an_error() {
        let whole = b"*2\r\n$2\r\nab\r\n*1\r\n-ERR no\r\n";
        let expected = [Reply::Text(b"ab".into()), Reply::Array(vec![Reply::Error(b"ERR no".into())])];
        assert_eq!(Reply::read(&mut &whole[..], 0).unwrap().items(), expected);
        for len in 0..whole.len() {
            assert!(Reply::read(&mut &whole[..len], 0).is_err(), "{len}");
        }
        for bad in [
            "HTTP/1.1 400\r\n",
            "$9223372036854775807\r\n",
            "*9223372036854775807\r\n",
            &"*1\r\n".repeat(99_999),
        ] {
            assert!(Reply::read(&mut bad.as_bytes(), 0).is_err(), "{bad:.30}");
        }
    }
}
