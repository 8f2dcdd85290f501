//! `--health-check`: asks the server that a configuration describes whether it is serving.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use rustls::{ClientConnection, StreamOwned};

use crate::config::Settings;
use crate::resp::encode_command;
use crate::server::{config_files, resolve, tls};

/// For the whole check.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long the server is given to pick up a changed secret. It looks once a second.
const ROTATION_TIME: Duration = Duration::from_millis(2500);
const RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_REPLY_BYTES: u64 = 4 << 10;

pub fn check(settings: &Settings) -> io::Result<()> {
    let settings = settings.clone();
    let (report, outcome) = mpsc::channel();
    thread::Builder::new().spawn(move || report.send(probe_across_rotation(settings)))?;
    let outcome = outcome.recv_timeout(PATIENCE).unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    outcome.map_err(|error| io::Error::other(format!("the health check failed: {error}")))
}

/// For a moment after a rotation, the files are ahead of the server or do not fit each other.
fn probe_across_rotation(mut settings: Settings) -> io::Result<()> {
    let deadline = Instant::now() + ROTATION_TIME;
    let has_password_file = Path::new(&settings.dir).join(&settings.requirepass_file).is_file();
    let uses_tls = settings.unixsocket.is_empty() && settings.port == 0 && settings.tls_port != 0;
    loop {
        let Err(error) = probe(&settings) else { return Ok(()) };
        let may_pass = match error.kind() {
            io::ErrorKind::PermissionDenied => has_password_file,
            io::ErrorKind::ConnectionRefused | io::ErrorKind::ResourceBusy => false,
            _ => uses_tls,
        };
        if !may_pass || Instant::now() + RETRY_DELAY > deadline {
            return Err(error);
        }
        thread::sleep(RETRY_DELAY);
        if has_password_file && let Ok(password) = config_files::password_in_file(&settings) {
            settings.requirepass = password;
        }
    }
}

fn probe(settings: &Settings) -> io::Result<()> {
    let password = &settings.requirepass;
    if !settings.unixsocket.is_empty() {
        ping(UnixStream::connect(Path::new(&settings.dir).join(&settings.unixsocket))?, password)
    } else if settings.port != 0 {
        ping(connect(settings, settings.port)?, password)
    } else if settings.tls_port != 0 {
        let socket = connect(settings, settings.tls_port)?;
        let session = ClientConnection::new(tls::client_config(settings)?, socket.peer_addr()?.ip().into());
        ping(StreamOwned::new(session.map_err(io::Error::other)?, socket), password)
    } else {
        Err(io::Error::other("there is no port, tls-port or unixsocket"))
    }
}

/// Connects to the first of the `bind` addresses that answers.
fn connect(settings: &Settings, port: u16) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for host in &settings.bind {
        outcome = outcome.or_else(|_| {
            let mut address = resolve(host.trim_start_matches('-'), port)?;
            if address.ip().is_unspecified() {
                address.set_ip(if address.is_ipv4() {
                    Ipv4Addr::LOCALHOST.into()
                } else {
                    Ipv6Addr::LOCALHOST.into()
                });
            }
            TcpStream::connect(address)
                .map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")))
        });
    }
    outcome
}

fn ping(stream: impl Read + Write, password: &[u8]) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut call = |arguments: &[&[u8]], healthy: &[&str]| {
        let mut request = Vec::new();
        let mut reply = Vec::new();
        encode_command(&mut request, arguments.iter().copied());
        stream.get_mut().write_all(&request)?;
        stream.by_ref().take(MAX_REPLY_BYTES).read_until(b'\n', &mut reply)?;
        if healthy.iter().any(|start| reply.starts_with(start.as_bytes())) {
            return Ok(());
        }
        let is_denied = reply.starts_with(b"-WRONGPASS");
        let kind = if is_denied { io::ErrorKind::PermissionDenied } else { io::ErrorKind::ResourceBusy };
        Err(io::Error::new(kind, format!("the server answered '{}'", reply.trim_ascii_end().escape_ascii())))
    };
    if !password.is_empty() {
        call(&[b"AUTH", password], &["+OK"])?;
    }
    // With only ACL users there is no password to give, and being asked for one has to do.
    call(&[b"PING"], &["+PONG", "-NOAUTH"])
}
