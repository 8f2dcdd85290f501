//! The executor: the one task that owns the engine, and the loop around it.
//!
//! It shares a thread with the connections, which makes the channels nearly free. For a command that may
//! run long it leaves the runtime, so that the command can turn the runtime itself and others get `-BUSY`.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::gather::{self, Gathering};
use super::host::ServerHost;
use super::message::{Inbox, Signal, ToExecutor};
use super::pidfile::PidFile;
use super::secrets::Secrets;
use super::{logging, pool, summary};
use crate::admin;
use crate::clock::{Clock, MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::config::Settings;
use crate::context::MAYFLY_VERSION;
use crate::engine::{Engine, Turn, check_cluster_settings};
use crate::memory;

/// After a round this long the sockets are polled before the next, however much work is queued.
const LONG_ROUND: Nanos = 250 * MICROSECOND;
/// How long after a reply its client may still be waiting for this core: the slowest scheduler tick.
const CLIENT_WAKE_UP: Nanos = 10 * MILLISECOND;

pub struct Executor {
    engine: Engine,
    gathering: Gathering,
    host: Rc<ServerHost>,
    are_jobs_deferred: bool,
    last_served: Nanos,
    next_chores: Nanos,
    secrets: Secrets,
    /// Called once the data is loaded.
    on_ready: Option<Box<dyn FnOnce()>>,
}

impl Executor {
    pub fn new(mut settings: Settings, owns_process: bool) -> io::Result<Box<Self>> {
        tracing::info!("Mayfly {MAYFLY_VERSION} is starting, pid {}", std::process::id());
        settings.dir = std::path::absolute(&settings.dir)?.to_string_lossy().into_owned();
        check_cluster_settings(&settings)?;
        let secrets = Secrets::new(&settings);
        let host = Rc::new(ServerHost::new(&settings, owns_process)?);
        if owns_process {
            stop_on_signals(&host)?;
        }
        let clock_source = std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
        let clock = Clock::system(clock_source.is_ok_and(|name| name == b"tsc\n"));
        let mut engine = admin::new_engine(settings, host.clone(), clock, rand::random());
        engine.set_up_access().map_err(io::Error::other)?;
        Ok(Box::new(Self {
            engine,
            gathering: Gathering::default(),
            host,
            are_jobs_deferred: false,
            last_served: 0,
            next_chores: 0,
            secrets,
            on_ready: None,
        }))
    }

    pub fn listen(&mut self) -> io::Result<()> {
        let _runtime = self.host.runtime.enter();
        self.host.listeners.open(&mut self.engine.cx.settings)?;
        self.engine.join_cluster(rand::random())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.host.listeners.addresses()
    }

    pub fn inbox(&self) -> Inbox {
        self.host.inbox.clone()
    }

    /// Loads the data, and serves until told to stop.
    pub fn run(mut self: Box<Self>, on_ready: Box<dyn FnOnce()>) -> io::Result<()> {
        self.on_ready = Some(on_ready);
        let _pidfile = self.host.owns_process.then(|| PidFile::create(&self.engine.cx.settings));

        summary::log(&self.engine);
        gather::make_sleeps_exact();
        self.engine.load_at_start();
        let host = Rc::clone(&self.host);
        while !self.engine.stopping {
            self = host
                .runtime
                .block_on(host.runtime.spawn_local(self.run_short_turns()))
                .map_err(io::Error::other)?;
            self.run_long_turns();
        }
        host.router.borrow_mut().hang_up();
        host.listeners.close();
        // One more turn lets connections write the replies they have been given.
        host.runtime.block_on(tokio::task::yield_now());
        tracing::warn!("Mayfly has stopped");
        let failure = self.engine.persistence.failure.take();
        self.on_ready = None;
        if host.owns_process {
            // The system takes the memory back far faster than freeing each key would.
            std::mem::forget(self);
        } else {
            drop(self);
            memory::retire();
        }
        failure.map_or(Ok(()), Err)
    }

    /// Returns when a batch needs a long turn, or the server is stopping.
    async fn run_short_turns(mut self: Box<Self>) -> Box<Self> {
        let host = Rc::clone(&self.host);
        while !self.engine.stopping && host.router.borrow().long_batches.is_empty() {
            if let Some(on_ready) = self.on_ready.take_if(|_| !self.engine.persistence.is_unavailable()) {
                logging::announce_readiness(&self.engine.cx.settings);
                on_ready();
            }
            let due = self.engine.next_due();
            let now = self.engine.cx.instant();
            if due > now {
                host.alarm.ring_by(due, now);
            }
            let work = poll_fn(|cx| match host.router.borrow_mut().poll_messages(cx) {
                Poll::Pending if due > now => Poll::Pending,
                _ => Poll::Ready(()),
            });
            work.await;
            let has_requests = host.router.borrow().has_requests();
            let must_poll = self.run_round(has_requests, due);
            if has_requests {
                self.last_served = self.engine.cx.instant();
            } else if must_poll {
                self.give_way();
            }
            let longest = self.engine.cx.settings.gather_requests_usec * MICROSECOND;
            let pause = self.gathering.after_round(
                self.engine.cx.instant(),
                &mut host.router.borrow_mut().traffic,
                longest,
            );
            if pause > 0 && has_requests {
                self.pause(pause).await;
            } else if must_poll {
                tokio::task::yield_now().await;
            }
        }
        self
    }

    /// Comes between slices of background work. Linux often queues a local client on the core that woke it,
    /// expecting the waker to sleep, and would not look again before its next tick.
    fn give_way(&self) {
        if self.engine.cx.instant() < self.last_served + CLIENT_WAKE_UP {
            std::thread::yield_now();
        }
    }

    /// Lets the replies out and polls the sockets. If that leaves nothing to do, sleeps.
    async fn pause(&mut self, length: Nanos) {
        tokio::task::yield_now().await;
        let end = self.engine.cx.read_clock() + length;
        if self.host.router.borrow().is_idle() && self.engine.next_due() > end && !self.engine.stopping {
            self.host.gather_pauses.update(|count| count + 1);
            std::thread::sleep(Duration::from_nanos(length));
        }
    }

    /// True if the sockets should be polled before the next round.
    fn run_round(&mut self, has_requests: bool, due: Nanos) -> bool {
        let engine = &mut self.engine;
        let mut router = self.host.router.borrow_mut();
        let started = engine.cx.read_clock();
        router.run_round(engine, Turn::Short);
        // The replies of a short round go out before the next slice of background work, but only once in a row.
        let is_due = engine.cx.instant() >= due;
        self.are_jobs_deferred =
            is_due && has_requests && !self.are_jobs_deferred && engine.cx.instant() - started < LONG_ROUND;
        let runs_jobs = !has_requests || (is_due && !self.are_jobs_deferred);
        if runs_jobs {
            engine.run_jobs();
        }
        router.deliver(engine);
        engine.stats.count_round(engine.cx.instant() - started, has_requests);
        if engine.cx.instant() >= self.next_chores {
            self.next_chores = engine.cx.instant() + SECOND;
            pool::trim();
            self.secrets.refresh(engine);
            logging::set_role(engine.replication.is_replica());
        }
        engine.cx.instant() - started > LONG_ROUND
            || self.are_jobs_deferred
            || (runs_jobs && engine.next_due() <= engine.cx.instant())
    }

    fn run_long_turns(&mut self) {
        let router = &self.host.router;
        let next_batch = || router.borrow_mut().long_batches.pop_front();
        while let Some(batch) = next_batch() {
            let mut batches = [batch];
            self.host.outside_runtime(|| self.engine.run_batches(&mut batches, Turn::Long));
            let [batch] = batches;
            let mut router = router.borrow_mut();
            router.add_finished(batch);
            router.deliver(&mut self.engine);
        }
        // Under a steady stream of long turns, the short ones may never get as far as the jobs.
        if self.engine.cx.instant() >= self.engine.next_due() {
            self.engine.run_jobs();
            router.borrow_mut().deliver(&mut self.engine);
        }
    }
}

fn stop_on_signals(host: &ServerHost) -> io::Result<()> {
    let _runtime = host.runtime.enter();
    static SIGNALS: [Signal; 2] = [
        Signal { number: libc::SIGTERM, name: "SIGTERM", options: |settings| settings.shutdown_on_sigterm },
        Signal { number: libc::SIGINT, name: "SIGINT", options: |settings| settings.shutdown_on_sigint },
    ];
    for stop in &SIGNALS {
        let mut signals = signal(SignalKind::from_raw(stop.number))?;
        let inbox = host.inbox.clone();
        tokio::spawn(async move {
            while signals.recv().await.is_some() && inbox.send(ToExecutor::Stop(stop)).is_ok() {}
        });
    }
    // Closing the terminal must not take the server with it.
    drop(signal(SignalKind::hangup())?);
    // A file that reaches its size limit is then a write error like any other.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(())
}
