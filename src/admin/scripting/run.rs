//! Runs a script or a function for the current client, and stops one that is busy.

use std::rc::Rc;
use std::time::Duration;

use crate::admin::prelude::*;
use crate::clock::{MILLISECOND, Nanos};
use crate::context::Targets;
use crate::engine::{Busy, Origin, Permissions};
use crate::resp::Reply;
use crate::script::{Host, Invocation, Kind, Program};

/// How often a busy script lets other clients be answered.
const SERVING_PERIOD: Nanos = MILLISECOND / 2;
/// A larger buffer is not kept for the next script's reply.
const KEPT_REPLY: usize = 16 << 10;

pub struct Inputs<'a> {
    command: Argv<'a>,
    keys: Argv<'a>,
    arguments: Argv<'a>,
}

impl<'a> Inputs<'a> {
    #[inline]
    pub fn read(args: &mut Args<'a>, key_count: i64) -> Outcome<Self> {
        let count = usize::try_from(key_count)
            .map_err(|_| CommandError::Message("Number of keys can't be negative"))?;
        let keys = args
            .take(count)
            .map_err(|_| CommandError::Message("Number of keys can't be greater than number of args"))?;
        Ok(Self { command: args.argv(), keys, arguments: args.rest() })
    }
}

pub fn run(engine: &mut Engine, program: &Rc<Program>, inputs: Inputs, is_read_only: bool) -> Outcome {
    let permissions = engine.script_permissions(program, is_read_only)?;
    let Inputs { command, keys, arguments } = inputs;
    let invocation = Invocation { keys, arguments, memory_limit: engine.account.lua_limit };
    let database = engine.cx.db.selected();
    let started = engine.cx.instant();
    let mut reply = std::mem::take(&mut engine.scripts.reply);
    let next_serving = match engine.cx.settings.busy_reply_threshold {
        0 => Nanos::MAX,
        millis => started.saturating_add(millis.saturating_mul(MILLISECOND)),
    };
    reply.protocol = engine.cx.reply.protocol;
    reply.limit = engine.cx.reply.limit;
    let outcome = program.run(
        &mut Session { engine, program, command, permissions, started, next_serving },
        &invocation,
        &mut reply,
    );
    engine.select(database);
    engine.cx.effects.muted = Targets::empty();
    engine.scripts.busy = None;
    let Err(failure) = outcome else {
        engine.cx.reply.append(&mut reply);
        if reply.allocated() <= KEPT_REPLY {
            engine.scripts.reply = reply;
        }
        return Ok(());
    };
    if engine.stopping {
        engine.cx.effects.abandon_step();
    }
    if !failure.is_counted {
        return Err(CommandError::line(failure.line));
    }
    engine.cx.reply.error(&failure.line);
    if let Some(own) = engine.commands.resolve(command) {
        engine.stats.commands[usize::from(own.id)].failed += 1;
    }
    Ok(())
}

pub fn kill(engine: &mut Engine, kind: Kind) -> Outcome {
    let busy = engine
        .scripts
        .busy
        .as_mut()
        .ok_or_else(|| CommandError::line("NOTBUSY No scripts in execution right now."))?;
    if busy.has_written {
        return Err(CommandError::line(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
             script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ));
    }
    if busy.program.kind != kind {
        return Err(busy.error());
    }
    busy.is_killed = true;
    engine.cx.reply.ok();
    Ok(())
}

struct Session<'s> {
    engine: &'s mut Engine,
    program: &'s Rc<Program>,
    command: Argv<'s>,
    permissions: Permissions,
    started: Nanos,
    /// When other clients are next answered.
    next_serving: Nanos,
}

impl Session<'_> {
    fn admit_and_call(&mut self, argv: Argv) -> Outcome {
        let engine = &mut *self.engine;
        let command = engine
            .commands
            .resolve_public(argv)
            .ok_or(CommandError::Message("Unknown Redis command called from script"))?;
        engine
            .admit(Origin::Script(&mut self.permissions), command, argv)
            .inspect_err(|_| engine.stats.commands[usize::from(command.id)].rejected += 1)?;
        engine.cx.read_clock();
        engine.call(command, argv);
        if engine.cx.reply.is_cut() {
            engine.cx.reply.clear();
            return Err(CommandError::Message("The command's reply is too large for a script"));
        }
        Ok(())
    }

    #[cold]
    fn serve_others(&mut self) -> Option<&'static str> {
        let engine = &mut *self.engine;
        let program = self.program;
        let started = self.started;
        let busy = engine.scripts.busy.get_or_insert_with(|| {
            tracing::warn!("Slow script detected: {} is over busy-reply-threshold", program.name);
            let program = Rc::clone(program);
            let command = self.command.iter().collect();
            Box::new(Busy { program, command, started, has_written: false, is_killed: false })
        });
        busy.has_written = self.permissions.has_written;
        engine.refresh_checks();
        Rc::clone(&engine.host).serve_others(engine);
        engine.refresh_checks();
        self.next_serving = engine.cx.read_clock() + SERVING_PERIOD;
        if engine.stopping {
            return Some("Script stopped because the server is shutting down");
        }
        engine
            .scripts
            .busy
            .as_ref()
            .filter(|busy| busy.is_killed)
            .map(|_| "Script killed by user with SCRIPT KILL...")
    }
}

impl Host for Session<'_> {
    fn call(&mut self, argv: Argv, reply: &mut Reply) {
        reply.limit = self.engine.cx.reply.limit.min(self.engine.account.lua_limit);
        std::mem::swap(&mut self.engine.cx.reply, reply);
        if let Err(error) = self.admit_and_call(argv) {
            self.engine.reply_error(&error);
        }
        std::mem::swap(&mut self.engine.cx.reply, reply);
    }

    fn is_permitted(&mut self, argv: Argv) -> Option<bool> {
        let command = self.engine.commands.resolve_public(argv)?;
        Some(command.spec.accepts(argv.len()) && self.engine.may_run(command, argv))
    }

    fn replicate_to(&mut self, aof: bool, replicas: bool) {
        self.engine.cx.effects.muted.set(Targets::AOF, !aof);
        self.engine.cx.effects.muted.set(Targets::REPLICAS, !replicas);
    }

    fn count_error(&mut self, line: &[u8]) {
        self.engine.stats.count_error(line);
    }

    fn interruption(&mut self) -> Option<&'static str> {
        if self.engine.cx.read_clock() < self.next_serving { None } else { self.serve_others() }
    }

    fn cpu_time(&self) -> Duration {
        let process = self.engine.host.process();
        process.user_time + process.system_time
    }
}
