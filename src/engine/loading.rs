//! Drives a load: installs what an RDB file held, and runs the commands of an AOF.

use std::io::{self, ErrorKind};

use super::{Engine, Origin};
use crate::context::Targets;
use crate::persistence::{Contents, LoadGoal, LoadStep, Purpose, WarmFile};
use crate::rdb::Aux;
use crate::resp::Request;
use crate::script::Collision;

const COMMANDS_PER_STEP: usize = 32;

impl Engine {
    /// Begins to load what the last run has left. If that fails, the server stops with `persistence.failure`.
    pub fn load_at_start(&mut self) {
        let mut warm = self.persistence.take_warm_file(&self.cx.settings);
        let outcome = if self.cx.settings.appendonly {
            self.begin_aof_load(LoadGoal::Start)
        } else {
            match self.begin_dump_load(LoadGoal::Start) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    let file = warm.take_if(|_| self.cx.settings.warm_restart);
                    file.map_or(Ok(()), |file| self.begin_warm_load(file))
                }
                outcome => outcome,
            }
        };
        if warm.is_some() {
            let reason =
                if self.cx.settings.warm_restart { "the dump file or AOF comes first" } else { "it is off" };
            tracing::warn!("Dropped the cache that was saved for warm-restart: {reason}");
        }
        if let Err(error) = outcome {
            self.stop_for(error);
        }
        self.refresh_checks();
    }

    pub(super) fn stop_for(&mut self, error: io::Error) {
        self.persistence.failure = Some(error);
        self.stopping = true;
    }

    /// Whoever follows the effects still has the dead keys, and waits to be told of each.
    fn loads_dead_keys(&self) -> bool {
        self.cx.effects.is_enabled() || self.replication.is_replica()
    }

    fn begin_dump_load(&mut self, goal: LoadGoal) -> io::Result<()> {
        self.persistence.begin_dump_load(&self.cx, goal, self.loads_dead_keys())
    }

    fn begin_warm_load(&mut self, file: WarmFile) -> io::Result<()> {
        self.persistence.begin_warm_load(&self.cx, file, self.loads_dead_keys())
    }

    /// Begins to load the AOF, or creates one if there is none. The log must be closed.
    fn begin_aof_load(&mut self, goal: LoadGoal) -> io::Result<()> {
        if self.persistence.begin_aof_load(&self.cx, goal)? {
            self.flush_all_lazily();
            self.scripts.libraries = Default::default();
        } else {
            self.rewrite_now()?;
            // Creating the files does not count as a rewrite.
            self.persistence.aof.history = Default::default();
        }
        Ok(())
    }

    /// Loads the dump file again while everyone waits.
    pub fn reload_dump(&mut self) -> io::Result<()> {
        self.begin_dump_load(LoadGoal::Reload)?;
        self.finish_reload()
    }

    /// Loads the AOF again while everyone waits. If it is on, it must have a base.
    pub fn reload_aof(&mut self) -> io::Result<()> {
        self.persistence.sync_aof(&mut self.cx)?;
        self.persistence.abandon_snapshot(&mut self.cx, Purpose::AofBase);
        self.persistence.close_log(&mut self.cx);
        let outcome = self.begin_aof_load(LoadGoal::Reload).and_then(|()| self.finish_reload());
        // Going on without a log would lose writes, and rewriting it from half the data would lose more.
        if let Err(error) = &outcome
            && (self.cx.settings.appendonly || error.kind() != ErrorKind::NotFound)
        {
            self.stop_for(io::Error::new(error.kind(), error.to_string()));
        }
        outcome
    }

    fn finish_reload(&mut self) -> io::Result<()> {
        self.finish_load_now();
        self.persistence.failure.take().map_or(Ok(()), Err)
    }

    /// Makes everyone wait until the running load has ended.
    pub fn finish_load_now(&mut self) {
        while self.load_step() {
            self.cx.read_clock();
        }
        self.after_command();
    }

    /// Loads a little. False once the load has ended.
    pub(super) fn load_step(&mut self) -> bool {
        self.refresh_checks();
        if !self.make_room_for_load() {
            return true;
        }
        match self.advance_load().transpose() {
            None => true,
            Some(outcome) => {
                self.end_load(outcome);
                false
            }
        }
    }

    /// At the end, gives the auxiliary fields of the RDB file.
    fn advance_load(&mut self) -> io::Result<Option<Aux>> {
        match self.persistence.load_step(&mut self.cx)? {
            LoadStep::Continue => Ok(None),
            LoadStep::Install(contents) => {
                let aux = self.install(*contents)?;
                Ok(self.persistence.loads_only_rdb().then_some(aux))
            }
            LoadStep::Replay { starts_file } => {
                self.as_server(|engine| engine.replay_commands(starts_file)).map(|()| None)
            }
            LoadStep::Finished => Ok(Some(Aux::new())),
        }
    }

    pub(super) fn end_load(&mut self, outcome: io::Result<Aux>) {
        let was_aof = !self.persistence.loads_only_rdb();
        let Some((goal, outcome)) = self.persistence.end_load(&mut self.cx, outcome) else { return };
        self.as_server(|engine| engine.select(0));
        if matches!(goal, LoadGoal::Start | LoadGoal::WarmStart) && outcome.is_ok() {
            self.adopt_loaded_keys();
        }
        match (goal, self.account_for_load(was_aof, outcome)) {
            // No client has sent the commands that were replayed.
            (LoadGoal::Start, Ok(_)) if was_aof => self.reset_stats(),
            (LoadGoal::Start | LoadGoal::WarmStart, Ok(aux)) => {
                self.replicate(|replication, cx| replication.resume_history(cx, &aux))
            }
            (LoadGoal::Start, Err(error)) => self.stop_for(error),
            (LoadGoal::WarmStart, Err(error)) => {
                tracing::warn!("Starting empty, since the cache that was saved cannot be loaded: {error}");
            }
            (LoadGoal::Reload, outcome) => self.persistence.failure = outcome.err(),
            (LoadGoal::FullSync, outcome) => {
                self.replicate(|replication, cx| replication.finish_download(cx, outcome))
            }
        }
        self.refresh_checks();
    }

    /// Puts a file's contents in place of all data and functions, or changes nothing.
    fn install(&mut self, contents: Contents) -> io::Result<Aux> {
        let Contents { staging, libraries, aux, .. } = contents;
        let sources: Vec<_> = libraries.iter().map(Vec::as_slice).collect();
        if let Err(error) =
            self.scripts.libraries.load(&sources, Collision::Flush, self.cx.settings.lua_memory_limit, None)
        {
            self.cx.db.discard(staging);
            return Err(io::Error::new(
                ErrorKind::Unsupported,
                format!("cannot load a function library: {}", error.text().escape_ascii()),
            ));
        }
        if !staging.is_in_place() {
            self.flush_all_lazily();
        }
        self.cx.db.install(staging);
        for index in 0..self.cx.db.databases().len() {
            self.clients.watches.touch_database(&mut self.clients.registry, &self.cx.db, index, None);
        }
        Ok(aux)
    }

    fn replay_commands(&mut self, starts_file: bool) -> io::Result<()> {
        if starts_file {
            self.select(0);
        }
        let mut request = Request::default();
        for _ in 0..COMMANDS_PER_STEP {
            let Some((offset, command)) =
                self.persistence.next_logged_command(&self.cx, &self.commands, &mut request)?
            else {
                break;
            };
            let argv = request.argv();
            if self.drop_if_built_on_evicted(command, argv) {
                continue;
            }
            self.cx.effects.muted = Targets::all();
            match self.admit(Origin::Log, command, argv) {
                Ok(_) => _ = self.call(command, argv),
                Err(error) => self.reply_error(&error),
            }
            self.cx.effects.muted = Targets::empty();
            self.end_step();
            self.cx.reply.clear();
            if let Some(fault) = self.replay_fault.take() {
                let failure = format!("{} at offset {offset}", fault.describe(argv));
                if !fault.is_understood || !self.ignores_replay_errors(false) {
                    return Err(io::Error::new(ErrorKind::InvalidData, failure));
                }
                tracing::warn!("In the AOF, {failure}");
            }
        }
        Ok(())
    }
}
