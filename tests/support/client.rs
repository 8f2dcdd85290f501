//! A blocking client that panics on any failure it was not asked about.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::Socket;

use super::{PATIENCE, Value};

/// A command as a RESP array.
pub fn encode(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    Value::Items(b'*', arguments.iter().map(Value::bulk).collect()).raw()
}

pub struct Client {
    reader: BufReader<Socket>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        Self::over(stream.into())
    }

    pub fn connect_unix(path: &Path) -> io::Result<Self> {
        Self::over(UnixStream::connect(path)?.into())
    }

    fn over(socket: Socket) -> io::Result<Self> {
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { reader: BufReader::with_capacity(64 << 10, socket) })
    }

    pub fn socket(&self) -> &Socket {
        self.reader.get_ref()
    }

    pub fn try_write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.reader.get_mut().write_all(bytes.as_ref())
    }

    #[track_caller]
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes).expect("the server takes the request");
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.reader)
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("the server replies")
    }

    #[track_caller]
    pub fn call(&mut self, arguments: &[impl AsRef<[u8]>]) -> Value {
        self.write(encode(arguments));
        self.read()
    }

    /// Calls a command whose arguments are separated by spaces.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.run(line), "+OK\r\n", "{line}");
    }

    /// One field of INFO.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.run("INFO everything").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("no {field} in {info}")).to_owned()
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().expect("the field is a whole number")
    }

    /// Closes the sending half only.
    pub fn finish_writing(&self) {
        self.socket().shutdown(Shutdown::Write).expect("the connection is open");
    }

    /// Everything that arrives until the server closes the connection.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.reader.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "the connection is still open");
        }
        bytes
    }
}
