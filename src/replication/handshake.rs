//! What a replica asks its primary, one question at a time, up to the first byte of a snapshot or the stream.

use std::collections::VecDeque;

use super::Replication;
use super::download::Extent;
use super::history::{parse_id, parse_offset};
use super::upstream::Stage;
use crate::context::Context;
use crate::resp::number;
use crate::words;

const MAX_LINE: usize = 4 << 10;
/// Valkey sends its newest RDB format, the only one with deadlines on hash fields, to replicas of this version.
const VALKEY_VERSION: &[u8] = b"9.0.0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Question {
    Ping,
    Auth,
    Port,
    Host,
    Abilities,
    Version,
    Psync,
}

impl Replication {
    pub fn begin_handshake(&mut self, cx: &Context) {
        use Question::{Abilities, Auth, Host, Ping, Port, Psync, Version};
        let mut questions = VecDeque::from([Ping, Auth, Port, Host, Abilities, Version, Psync]);
        questions.retain(|question| match question {
            Auth => !cx.settings.masterauth.is_empty(),
            Host => !cx.settings.replica_announce_ip.is_empty(),
            _ => true,
        });
        self.ask(cx, questions);
    }

    fn ask(&mut self, cx: &Context, questions: VecDeque<Question>) {
        let settings = &cx.settings;
        let history = &self.history;
        let tls_port = if settings.tls_replication { settings.tls_port } else { 0 };
        let port = [settings.replica_announce_port, tls_port]
            .into_iter()
            .find(|&port| port != 0)
            .unwrap_or(settings.port);
        let port = number::format_integer(port);
        let next = number::format_integer(history.offset + 1);
        let id = history.id.clone();
        let command: &[&[u8]] = match questions[0] {
            Question::Ping => &[b"PING"],
            Question::Auth if settings.masteruser.is_empty() => &[b"AUTH", &settings.masterauth],
            Question::Auth => &[b"AUTH", &settings.masteruser, &settings.masterauth],
            Question::Port => &[b"REPLCONF", b"listening-port", &port],
            Question::Host => &[b"REPLCONF", b"ip-address", settings.replica_announce_ip.as_bytes()],
            Question::Abilities => &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"],
            Question::Version => &[b"REPLCONF", b"version", VALKEY_VERSION],
            Question::Psync if self.failover.is_some() => &[b"PSYNC", id.as_bytes(), &next, b"FAILOVER"],
            Question::Psync if history.backlog.is_some() => &[b"PSYNC", id.as_bytes(), &next],
            Question::Psync => &[b"PSYNC", b"?", b"-1"],
        };
        self.send_to_primary(command);
        self.set_stage(Stage::Handshake(questions));
    }

    /// Acts on the first line of `input`. False if it is incomplete.
    pub(super) fn take_line(&mut self, cx: &Context, input: &mut Vec<u8>) -> Result<bool, String> {
        // Line breaks alone keep the link alive while the primary is busy.
        input.drain(..input.len() - input.trim_ascii_start().len());
        let Some(end) = memchr::memchr(b'\n', input) else {
            return if input.len() > MAX_LINE { Err("its reply is too long".into()) } else { Ok(false) };
        };
        let line: Vec<u8> = input.drain(..=end).collect();
        let line = line.trim_ascii_end();
        let unexpected = || format!("it answered {}", words::quote(&line[..line.len().min(200)]));
        match self.upstream.as_ref().map(|upstream| &upstream.stage) {
            Some(Stage::Handshake(questions)) => {
                self.take_answer(cx, questions.clone(), line).ok_or_else(unexpected)?
            }
            Some(Stage::Awaiting(id, offset)) => {
                let extent = line.strip_prefix(b"$").and_then(Extent::parse);
                self.begin_download(id.clone(), *offset, extent.ok_or_else(unexpected)?);
            }
            _ => return Err(unexpected()),
        }
        Ok(true)
    }

    /// None if the link cannot go on.
    fn take_answer(&mut self, cx: &Context, mut questions: VecDeque<Question>, line: &[u8]) -> Option<()> {
        let is_acceptable = match questions.pop_front()? {
            Question::Psync => return self.take_verdict(cx, line),
            Question::Ping => [&b"+"[..], b"-NOAUTH", b"-NOPERM"].iter().any(|start| line.starts_with(start)),
            Question::Auth => line.starts_with(b"+"),
            // No primary knows every option.
            _ => line.starts_with(b"+") || line.starts_with(b"-"),
        };
        is_acceptable.then(|| self.ask(cx, questions))
    }

    fn take_verdict(&mut self, cx: &Context, line: &[u8]) -> Option<()> {
        match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+FULLRESYNC", id, offset] => {
                self.set_stage(Stage::Awaiting(parse_id(id)?, parse_offset(offset)?))
            }
            [b"+CONTINUE", ref id @ ..] if self.history.backlog.is_some() => {
                if let Some(id) = id.first().filter(|id| **id != self.history.id.as_bytes()) {
                    self.history.branch(parse_id(id)?);
                    self.close_replicas();
                }
                tracing::info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization");
                self.begin_streaming(cx);
            }
            _ => return None,
        }
        self.failover = None;
        Some(())
    }
}
