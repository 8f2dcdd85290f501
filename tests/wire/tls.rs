//! TLS, with certificates made on the spot.

use std::io::{self, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use crate::metrics;
use crate::support::{Client, Launch, PATIENCE, Program, Server, Value, encode, free_port, wait_until};

const FILES: [&str; 6] =
    ["--tls-cert-file", "tls.crt", "--tls-key-file", "tls.key", "--tls-ca-cert-file", "ca.crt"];

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate and its key.
    fn issue(&self) -> [String; 2] {
        let (key, params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".into()]).unwrap());
        [params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem()]
    }

    fn launch(&self) -> Launch {
        let [certificate, key] = self.issue();
        let launch = Program::Mayfly.launch().flags(&FILES);
        launch.file("tls.crt", certificate).file("tls.key", key).file("ca.crt", self.0.pem())
    }

    /// The server, and its TLS port.
    fn start(&self, flags: &[&str]) -> (Server, u16) {
        let server = self.launch().flags(flags).start();
        let port = server.open_port("tls-port");
        (server, port)
    }

    /// For a client that trusts this authority, and has a certificate from `issuer`.
    fn client(&self, issuer: Option<&Self>, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the provider that the server is built with")]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&[version]);
        let builder = builder.unwrap().with_root_certificates(roots);
        let Some([certificate, key]) = issuer.map(Self::issue) else {
            return builder.with_no_client_auth().into();
        };
        let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
        builder
            .with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
            .unwrap()
            .into()
    }
}

struct Session(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl Session {
    /// Succeeds only if the server answers a command.
    fn open(port: u16, config: Arc<ClientConfig>) -> io::Result<Self> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let connection = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let mut session = Self(BufReader::new(StreamOwned::new(connection, socket)));
        session.send(b"PING\r\n").map(|_| session)
    }

    fn send(&mut self, request: &[u8]) -> io::Result<Value> {
        self.0.get_mut().write_all(request)?;
        Value::read(&mut self.0)
    }
}

#[test]
fn large_values_cross_both_versions_and_the_end_is_announced() {
    let authority = Authority::new("one");
    let (server, port) = authority.start(&[]);
    let value = "0123456789".repeat(100_000);
    for version in [&TLS12, &TLS13] {
        let mut session = Session::open(port, authority.client(Some(&authority), version)).unwrap();
        assert_eq!(session.send(&encode(&["SET", "k", &value])).unwrap(), "+OK\r\n");
        assert_eq!(session.send("GET k\r\n".repeat(10).as_bytes()).unwrap(), Value::bulk(&value));
        (1..10).for_each(|_| assert_eq!(session.send(b"").unwrap(), Value::bulk(&value)));
        assert_eq!(session.send(b"QUIT\r\n").unwrap(), "+OK\r\n");
        assert_eq!(io::read_to_string(session.0).unwrap(), "");
    }
    assert_eq!(server.client().run("STRLEN k").integer(), 1_000_000);
}

#[test]
fn tls_auth_clients_decides_who_needs_a_certificate() {
    let [authority, stranger] = ["one", "other"].map(Authority::new);
    let (server, port) = authority.start(&[]);
    for (mode, expected) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        server.client().ok(&format!("CONFIG SET tls-auth-clients {mode}"));
        let is_served = |issuer| Session::open(port, authority.client(issuer, &TLS13)).is_ok();
        assert_eq!([Some(&authority), None, Some(&stranger)].map(is_served), expected, "{mode}");
    }
}

#[test]
fn new_certificates_take_effect_and_bad_ones_change_nothing() {
    let [old, new] = ["old", "new"].map(Authority::new);
    let (server, port) = old.start(&[]);
    let connect = |authority: &Authority| Session::open(port, authority.client(Some(&old), &TLS13));
    let (mut session, [certificate, key]) = (connect(&old).unwrap(), new.issue());

    std::fs::write(server.folder().join("tls.crt"), certificate).unwrap();
    assert!(server.client().run("CONFIG SET tls-cert-file tls.crt").is_error());
    assert!(server.log().contains("does not belong"));
    server.client().ok("CONFIG SET hz 20");
    assert!(connect(&old).is_ok());

    std::fs::write(server.folder().join("tls.key"), key).unwrap();
    server.client().ok("CONFIG SET tls-cert-file tls.crt");
    assert!(connect(&new).is_ok() && connect(&old).is_err());
    assert_eq!(session.send(b"PING\r\n").unwrap(), "+PONG\r\n");
}

#[test]
fn rotated_certificates_are_picked_up_once_they_fit_each_other() {
    let [old, new] = ["old", "new"].map(Authority::new);
    let (server, port) = old.start(&[]);
    let connect = |authority: &Authority| Session::open(port, authority.client(Some(&old), &TLS13));
    let mut session = connect(&old).unwrap();
    let [certificate, key] = new.issue();

    std::fs::write(server.folder().join("tls.crt"), certificate).unwrap();
    wait_until("the mismatch is noticed", || server.log().contains("Keeping the old certificates"));
    assert!(connect(&old).is_ok());

    std::fs::write(server.folder().join("tls.key"), key).unwrap();
    wait_until("the new certificate is served", || connect(&new).is_ok());
    assert_eq!(session.send(b"PING\r\n").unwrap(), "+PONG\r\n");
}

#[test]
fn versions_suites_and_resumption_follow_the_directives() {
    let authority = Authority::new("one");
    let (server, port) = authority.start(&["--tls-protocols", "TLSv1.1 TLSv1.3"]);
    assert!(server.log().contains("Ignoring \"TLSv1.1\""));
    assert!(Session::open(port, authority.client(Some(&authority), &TLS12)).is_err());
    for (caching, kind) in [("yes", HandshakeKind::Resumed), ("no", HandshakeKind::Full)] {
        let suite = "tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256";
        server.client().ok(&format!("CONFIG SET tls-session-caching {caching} {suite}"));
        let config = authority.client(Some(&authority), &TLS13);
        let [_, second] = [config.clone(), config].map(|config| Session::open(port, config).unwrap());
        let connection = &second.0.get_ref().conn;
        assert_eq!(connection.handshake_kind(), Some(kind));
        let suite = connection.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(suite, rustls::CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    }
}

#[test]
fn silence_and_plain_text_are_hung_up_on() {
    let (server, port) = Authority::new("one").start(&["--tls-handshake-timeout", "1"]);
    for request in ["SET k v\r\n", ""] {
        let mut client = Client::connect((Ipv4Addr::LOCALHOST, port).into()).unwrap();
        client.write(request);
        client.read_until_closed();
    }
    assert_eq!(server.client().run("DBSIZE").integer(), 0);
}

#[test]
fn what_cannot_work_stops_the_start() {
    for (directive, value, complaint) in [
        ("--tls-cert-file", "", "TLS needs tls-cert-file"),
        ("--tls-cert-file", "absent", "No such file"),
        ("--tls-key-file", "tls.crt", "expected a PEM private key"),
        ("--tls-ca-cert-file", "", "tls-auth-clients no"),
        ("--tls-ca-cert-dir", "absent", "No such file"),
        ("--tls-protocols", "TLSv1", "nothing that is available"),
    ] {
        let flags = ["--tls-port", &free_port().to_string(), directive, value];
        let log = Authority::new("one").launch().flags(&flags).try_start().err().expect(directive);
        assert!(log.contains(complaint), "{log}");
    }
}

#[test]
fn the_health_check_speaks_tls_and_trusts_only_the_authority() {
    let [authority, stranger] = ["one", "other"].map(Authority::new);
    let (server, port) = authority.start(&["--tls-auth-clients", "optional"]);
    let is_healthy = |folder| {
        let flags = ["--health-check", "--port", "0", "--tls-port", &port.to_string()];
        Program::Mayfly
            .command()
            .current_dir(folder)
            .args(FILES)
            .args(flags)
            .output()
            .unwrap()
            .status
            .success()
    };
    let [sibling, foreign] = [authority.launch(), stranger.launch()];
    assert!(is_healthy(server.folder()) && is_healthy(sibling.folder()));
    server.client().ok("CONFIG SET tls-auth-clients no");
    assert!(!is_healthy(foreign.folder()));
}

#[test]
fn a_replica_syncs_over_tls_and_is_ready_only_then() {
    let [authority, stranger] = ["one", "other"].map(Authority::new);
    let (primary, port) = authority.start(&["--tls-auth-clients", "optional"]);
    let (replica, replica_port) = authority.start(&["--tls-replication", "yes"]);
    let (mut writer, mut reader, http) =
        (primary.client(), replica.client(), replica.open_port("metrics-port"));
    writer.run("SETRANGE before 1000000 x");

    std::fs::write(replica.folder().join("other.crt"), stranger.0.pem()).unwrap();
    reader.ok("CONFIG SET tls-ca-cert-file other.crt");
    reader.ok(&format!("REPLICAOF 127.0.0.1 {port}"));
    wait_until("the primary is distrusted", || replica.log().contains("UnknownIssuer"));
    assert!(metrics::get(http, "/readyz").starts_with("HTTP/1.1 503"));

    reader.ok("CONFIG SET tls-ca-cert-file ca.crt");
    writer.ok("CONFIG SET tls-auth-clients yes");
    wait_until("the replica is ready", || metrics::get(http, "/readyz").starts_with("HTTP/1.1 200"));
    writer.call(&["SET", "after", &"v".repeat(1_000_000)]);
    wait_until("both keys arrive", || reader.run("EXISTS before after").integer() == 2);
    assert!(writer.info("slave0").contains(&format!("port={replica_port},")));
    let link = format!("\nredis_master_link_up{{master_host=\"127.0.0.1\",master_port=\"{port}\"}} 1\n");
    assert!(metrics::get(http, "/metrics").contains(&link));
}

#[test]
fn one_self_signed_authority_can_be_both_ends() {
    let [own, other] = ["one", "one"].map(Authority::new);
    let launch = |identity: &Authority| {
        let launch = Program::Mayfly.launch().flags(&FILES).flags(&["--tls-replication", "yes"]);
        let launch =
            launch.file("tls.crt", identity.0.pem()).file("tls.key", identity.0.key().serialize_pem());
        launch.file("ca.crt", own.0.pem()).start()
    };
    let [primary, replica, impostor] = [&own, &own, &other].map(launch);
    let follow = format!("REPLICAOF 127.0.0.1 {}", primary.open_port("tls-port"));
    impostor.client().ok(&follow);
    replica.client().ok(&follow);
    wait_until("the link is up", || replica.client().info("master_link_status") == "up");
    wait_until("the impostor is refused", || impostor.log().contains("fatal alert"));
    assert_eq!(primary.client().info("connected_slaves"), "1");
}
