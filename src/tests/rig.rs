//! An engine with a fake clock, driven as the executor would drive it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::disk::FakeStorage;
use crate::clients::Peer;
use crate::clock::{Clock, FakeTime, MILLISECOND};
use crate::config::{MemorySupply, SetError, Settings};
use crate::context::{ClientId, Targets};
use crate::engine::{Batch, Engine, Host, Process, Progress, Turn};
use crate::memory;
use crate::resp::encode_command;
use crate::server::Config;
use crate::storage::Storage;

/// Unix milliseconds when every rig starts.
pub const START: i64 = 1_700_000_000_000;

pub struct NoHost;

impl Host for NoHost {
    fn apply_settings(&self, _: &Settings, _: &Settings) -> Result<(), SetError> {
        Ok(())
    }

    fn rewrite_config(&self, _: &Settings) -> std::io::Result<()> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    fn storage(&self) -> Rc<dyn Storage> {
        Rc::new(FakeStorage::default())
    }

    fn process(&self) -> Process {
        Process::default()
    }

    fn memory_supply(&self) -> MemorySupply {
        MemorySupply { ram: 1 << 30, container: None, is_shared: false }
    }

    fn resident_memory(&self) -> usize {
        let usage = memory::usage();
        usage.pages + usage.empty_pages + usage.large
    }

    fn serve_others(&self, _: &mut Engine) {}
}

#[derive(Default)]
struct Connection {
    batch: Option<Box<Batch>>,
    output: Vec<u8>,
    is_waiting: bool,
    is_closed: bool,
    is_link: bool,
}

impl Connection {
    /// Its batch, if the engine has anything to do with it.
    fn take_batch(&mut self) -> Option<Box<Batch>> {
        self.batch.take_if(|batch| match self.is_link {
            true => batch.progress != Progress::NeedsInput || batch.bytes_read > 0,
            false => batch.prepare(),
        })
    }
}

pub struct Rig {
    pub engine: Engine,
    pub time: Rc<FakeTime>,
    connections: BTreeMap<ClientId, Connection>,
}

impl Default for Rig {
    fn default() -> Self {
        Self::new()
    }
}

impl Rig {
    /// The client that `run` and `check` speak for.
    pub const MAIN: ClientId = ClientId(1);

    pub fn new() -> Self {
        Self::with(&[])
    }

    pub fn with(directives: &[(&str, &str)]) -> Self {
        Self::on_host(directives, Rc::new(NoHost), 1)
    }

    pub fn on_host(directives: &[(&str, &str)], host: Rc<dyn Host>, seed: u64) -> Self {
        let config = directives
            .iter()
            .fold(Config::default(), |config, (name, value)| config.set(name, value).unwrap());
        let time = Rc::new(FakeTime { wall_at_start: (START * 1000).into(), ..FakeTime::default() });
        let mut engine =
            crate::admin::new_engine(config.into_parts().0, host, Clock::Fake(Rc::clone(&time)), seed);
        engine.set_up_access().unwrap();
        let mut rig = Self { engine, time, connections: BTreeMap::new() };
        rig.connect();
        rig
    }

    pub fn connect(&mut self) -> ClientId {
        self.connect_from(Peer::Internal)
    }

    pub fn connect_from(&mut self, peer: Peer) -> ClientId {
        let id = ClientId(self.connections.len() as u64 + 1);
        let mut batch = Box::<Batch>::default();
        (batch.client, batch.limits) = (id, self.engine.connect(id, peer, Default::default()));
        self.connections.insert(id, Connection { batch: Some(batch), ..Connection::default() });
        self.pump();
        id
    }

    /// Completes what `Host::open_link` began. False if the link is no longer wanted.
    pub fn open_link(&mut self, id: ClientId) -> bool {
        let mut batch = Box::<Batch>::default();
        batch.client = id;
        self.connections
            .insert(id, Connection { batch: Some(batch), is_link: true, ..Connection::default() });
        self.engine.link_opened(id, Peer::Internal, Default::default())
    }

    pub fn disconnect(&mut self, id: ClientId) {
        self.connections.get_mut(&id).unwrap().is_closed = true;
        self.engine.remove_client(id);
        self.pump();
    }

    pub fn is_closed(&self, id: ClientId) -> bool {
        self.connections[&id].is_closed
    }

    /// Sends raw bytes, and returns all that the client has received.
    pub fn send_bytes(&mut self, id: ClientId, bytes: &[u8]) -> Vec<u8> {
        let batch = self.connections.get_mut(&id).unwrap().batch.as_mut().unwrap();
        batch.input.buffer().extend_from_slice(bytes);
        batch.bytes_read += bytes.len();
        self.pump();
        std::mem::take(&mut self.connections.get_mut(&id).unwrap().output)
    }

    /// Sends one command for the main client, and returns the raw reply.
    pub fn call(&mut self, arguments: &[&[u8]]) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, arguments.iter().copied());
        self.send_bytes(Self::MAIN, &bytes)
    }

    /// Sends inline commands, one to a line, and returns what the client has received, as `render` shows it.
    pub fn run_as(&mut self, id: ClientId, lines: &str) -> String {
        render(&self.send_bytes(id, format!("{lines}\n").as_bytes()))
    }

    pub fn run(&mut self, lines: &str) -> String {
        self.run_as(Self::MAIN, lines)
    }

    /// What a client has received without asking.
    pub fn received(&mut self, id: ClientId) -> String {
        self.run_as(id, "")
    }

    /// Runs a transcript whose lines are `command => expected reply`.
    #[track_caller]
    pub fn check(&mut self, transcript: &str) {
        for line in transcript.lines().filter(|line| !line.trim().is_empty()) {
            let (command, expected) = line.split_once("=>").expect("a line is `command => reply`");
            assert_eq!(self.run(command), expected.trim(), "{}", command.trim());
        }
    }

    /// Starts collecting what a replica would be sent.
    pub fn record_effects(&mut self) {
        self.engine.cx.effects.enable(Targets::REPLICAS, true);
        self.engine.refresh_checks();
    }

    /// The bytes of the effects since the last call.
    pub fn take_effects(&mut self) -> Vec<u8> {
        std::mem::take(self.engine.cx.effects.output(Targets::REPLICAS))
    }

    /// The effects since the last call, as in `SELECT 0, DEL a`.
    pub fn effects(&mut self) -> String {
        render(&self.take_effects()).replace("] [", ", ").replace(['"', '[', ']'], "")
    }

    /// One field of INFO.
    pub fn info(&mut self, field: &str) -> String {
        let report = String::from_utf8(self.call(&[b"INFO", b"everything"])).unwrap();
        report.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).expect(field).to_owned()
    }

    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().unwrap()
    }

    /// Lets time pass, running the jobs whenever one is due.
    pub fn advance(&mut self, millis: u64) {
        let end = self.time.elapsed.get() + millis * MILLISECOND;
        while let due = self.engine.next_due().max(self.time.elapsed.get())
            && due <= end
        {
            self.time.elapsed.set(due);
            self.engine.run_jobs();
            self.pump();
        }
        self.time.elapsed.set(end.max(self.time.elapsed.get()));
    }

    /// Lets time pass without any background work.
    pub fn skip(&mut self, millis: u64) {
        self.time.pass(millis * MILLISECOND);
    }

    /// Runs every client's commands until none can go on.
    pub fn pump(&mut self) {
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            self.engine.commit(&mut []);
            self.engine.drain_notices(|id, mut notice| {
                let connection = self.connections.get_mut(&id).unwrap();
                connection.output.extend(notice.output.take_bytes());
                connection.is_waiting &= !notice.resume;
                connection.is_closed |= notice.close.is_some();
            });
            for connection in self.connections.values_mut().filter(|open| !open.is_waiting && !open.is_closed)
            {
                let Some(batch) = connection.take_batch() else { continue };
                let mut batches = [batch];
                self.engine.run_batches(&mut batches, Turn::Long);
                self.engine.commit(&mut batches);
                let [mut batch] = batches;
                connection.output.extend(batch.reply.take_bytes());
                connection.is_waiting =
                    matches!(batch.progress, Progress::Waiting | Progress::HeldUp | Progress::Closed);
                (connection.batch, is_busy) = (Some(batch), true);
            }
        }
    }
}

/// Replies on one line: `OK`, `-ERR text`, `1`, `"bulk"`, `nil`, `[a b]`, `{key value}`, `~[set]`, `>[push]`, `,1.5`.
pub fn render(mut bytes: &[u8]) -> String {
    let mut replies = Vec::new();
    while !bytes.is_empty() {
        replies.push(render_one(&mut bytes));
    }
    replies.join(" ")
}

fn render_one(bytes: &mut &[u8]) -> String {
    let end = memchr::memmem::find(bytes, b"\r\n").expect("a whole line");
    let line = String::from_utf8_lossy(bytes.split_off(..end + 2).unwrap()).into_owned();
    let (kind, text) = line[..line.len() - 2].split_at(1);
    let mut nested = |count: usize| (0..count).map(|_| render_one(bytes)).collect::<Vec<_>>().join(" ");
    match (kind, text.parse::<usize>()) {
        ("+" | ":", _) => text.to_owned(),
        ("_", _) | ("$" | "*", Err(_)) => "nil".to_owned(),
        ("*", Ok(count)) => format!("[{}]", nested(count)),
        ("~" | ">", Ok(count)) => format!("{kind}[{}]", nested(count)),
        ("%", Ok(count)) => format!("{{{}}}", nested(count * 2)),
        ("$" | "=", Ok(len)) => crate::words::quote(&bytes.split_off(..len + 2).unwrap()[..len]),
        _ => format!("{kind}{text}"),
    }
}
