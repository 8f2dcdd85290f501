//! Runs a script or a function for the current client, and stops one that is busy.

use std::rc::Rc;
use std::time::Duration;

use crate::clock::{MILLISECOND, Nanos};
use crate::commands::prelude::*;
use crate::context::{Busy, Permissions, Targets};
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

pub fn run(cx: &mut Context, program: &Rc<Program>, inputs: Inputs, is_read_only: bool) -> Outcome {
    let permissions = cx.admit_script(program, is_read_only)?;
    let Inputs { command, keys, arguments } = inputs;
    let invocation = Invocation { keys, arguments, memory_limit: cx.settings.lua_memory_limit };
    let (database, started, mut reply) =
        (cx.db.selected(), cx.instant, std::mem::take(&mut cx.scripts.reply));
    let next_serving = match cx.settings.busy_reply_threshold {
        0 => Nanos::MAX,
        millis => started.saturating_add(millis.saturating_mul(MILLISECOND)),
    };
    (reply.protocol, reply.limit) = (cx.reply.protocol, cx.reply.limit);
    let outcome = program.run(
        &mut Session { cx, program, command, permissions, started, next_serving },
        &invocation,
        &mut reply,
    );
    cx.select(database);
    (cx.effects.muted, cx.scripts.busy) = (Targets::empty(), None);
    let Err(failure) = outcome else {
        cx.reply.append(&mut reply);
        if reply.allocated() <= KEPT_REPLY {
            cx.scripts.reply = reply;
        }
        return Ok(());
    };
    if cx.stopping {
        cx.effects.abandon_step();
    }
    if !failure.is_counted {
        return Err(CommandError::line(failure.line));
    }
    cx.reply.error(&failure.line);
    if let Some(own) = cx.commands.resolve(command) {
        cx.stats.commands[usize::from(own.id)].failed += 1;
    }
    Ok(())
}

pub fn kill(cx: &mut Context, kind: Kind) -> Outcome {
    let busy = cx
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
    cx.reply.ok();
    Ok(())
}

struct Session<'s> {
    cx: &'s mut Context,
    program: &'s Rc<Program>,
    command: Argv<'s>,
    permissions: Permissions,
    started: Nanos,
    /// When other clients are next answered.
    next_serving: Nanos,
}

impl Session<'_> {
    fn admit_and_call(&mut self, argv: Argv) -> Outcome {
        let cx = &mut *self.cx;
        let command = cx
            .commands
            .resolve_public(argv)
            .ok_or(CommandError::Message("Unknown Redis command called from script"))?;
        cx.admit_from_script(command, argv, &mut self.permissions)
            .inspect_err(|_| cx.stats.commands[usize::from(command.id)].rejected += 1)?;
        cx.read_clock();
        cx.call(command, argv);
        if cx.reply.is_cut() {
            cx.reply.clear();
            return Err(CommandError::Message("The command's reply is too large for a script"));
        }
        Ok(())
    }

    #[cold]
    fn serve_others(&mut self) -> Option<&'static str> {
        let (cx, program, started) = (&mut *self.cx, self.program, self.started);
        let busy = cx.scripts.busy.get_or_insert_with(|| {
            tracing::warn!("Slow script detected: {} is over busy-reply-threshold", program.name);
            let (program, command) = (Rc::clone(program), self.command.iter().collect());
            Box::new(Busy { program, command, started, has_written: false, is_killed: false })
        });
        busy.has_written = self.permissions.has_written;
        Rc::clone(&cx.host).serve_others(cx);
        self.next_serving = cx.read_clock() + SERVING_PERIOD;
        if cx.stopping {
            return Some("Script stopped because the server is shutting down");
        }
        cx.scripts
            .busy
            .as_ref()
            .filter(|busy| busy.is_killed)
            .map(|_| "Script killed by user with SCRIPT KILL...")
    }
}

impl Host for Session<'_> {
    fn call(&mut self, argv: Argv, reply: &mut Reply) {
        reply.limit = self.cx.reply.limit.min(self.cx.settings.lua_memory_limit);
        std::mem::swap(&mut self.cx.reply, reply);
        if let Err(error) = self.admit_and_call(argv) {
            self.cx.reply_error(&error);
        }
        std::mem::swap(&mut self.cx.reply, reply);
    }

    fn is_permitted(&mut self, argv: Argv) -> Option<bool> {
        let command = self.cx.commands.resolve_public(argv)?;
        Some(command.spec.accepts(argv.len()) && self.cx.client().may_run(command, argv))
    }

    fn replicate_to(&mut self, aof: bool, replicas: bool) {
        self.cx.effects.muted.set(Targets::AOF, !aof);
        self.cx.effects.muted.set(Targets::REPLICAS, !replicas);
    }

    fn count_error(&mut self, line: &[u8]) {
        self.cx.stats.count_error(line);
    }

    fn interruption(&mut self) -> Option<&'static str> {
        if self.cx.read_clock() < self.next_serving { None } else { self.serve_others() }
    }

    fn cpu_time(&self) -> Duration {
        let process = self.cx.host.process();
        process.user_time + process.system_time
    }
}
