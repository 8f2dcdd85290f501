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

use super::alarm::Alarm;
use super::gather::{self, Gathering, Wait};
use super::host::ServerHost;
use super::message::{Inbox, Signal, ToExecutor};
use super::pidfile::PidFile;
use super::{pool, scheduling};
use crate::clock::{Clock, MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::config::Settings;
use crate::context::{Context, MAYFLY_VERSION};
use crate::engine::{self, Cron, Turn};
use crate::memory;

/// After a round this long the sockets are polled before the next, however much work is queued.
const LONG_ROUND: Nanos = 250 * MICROSECOND;
/// How long after a reply its client may still be waiting for this core: the slowest scheduler tick.
const CLIENT_WAKE_UP: Nanos = 10 * MILLISECOND;

pub struct Executor {
    context: Context,
    cron: Cron,
    alarm: Alarm,
    gathering: Gathering,
    host: Rc<ServerHost>,
    is_cron_deferred: bool,
    last_served: Nanos,
    next_trim: Nanos,
    /// Called once the data is loaded.
    on_ready: Option<Box<dyn FnOnce()>>,
}

impl Executor {
    pub fn new(mut settings: Settings, owns_process: bool) -> io::Result<Box<Self>> {
        tracing::info!("Mayfly {MAYFLY_VERSION} is starting, pid {}", std::process::id());
        settings.dir = std::path::absolute(&settings.dir)?.to_string_lossy().into_owned();
        let host = Rc::new(ServerHost::new(&settings, owns_process)?);
        if owns_process {
            stop_on_signals(&host)?;
        }
        let alarm = {
            let _runtime = host.runtime.enter();
            Alarm::new()?
        };
        let mut context = engine::new_context(settings, host.clone(), Clock::system(), rand::random());
        context.set_up_access().map_err(io::Error::other)?;
        Ok(Box::new(Self {
            context,
            cron: Cron::default(),
            alarm,
            gathering: Gathering::default(),
            host,
            is_cron_deferred: false,
            last_served: 0,
            next_trim: 0,
            on_ready: None,
        }))
    }

    pub fn listen(&mut self) -> io::Result<()> {
        let _runtime = self.host.runtime.enter();
        self.host.listeners.open(&mut self.context.settings)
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
        let _pidfile = self.host.owns_process.then(|| PidFile::create(&self.context.settings));
        scheduling::make_sleeps_exact();
        scheduling::ask_for_short_slices();
        self.context.load_at_start();
        let host = Rc::clone(&self.host);
        while !self.context.stopping {
            self = host
                .runtime
                .block_on(host.runtime.spawn_local(self.run_short_turns()))
                .map_err(io::Error::other)?;
            self.run_long_turns();
        }
        host.switchboard.borrow_mut().hang_up();
        host.listeners.close();
        // One more turn lets connections write the replies they have been given.
        host.runtime.block_on(tokio::task::yield_now());
        tracing::warn!("Mayfly has stopped");
        let failure = self.context.persistence.failure.take();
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
        while !self.context.stopping && host.switchboard.borrow().long_batches.is_empty() {
            if let Some(on_ready) = self.on_ready.take_if(|_| !self.context.persistence.is_unavailable()) {
                tracing::info!("Ready to accept connections");
                on_ready();
            }
            let (due, now) = (self.cron.next_due(&self.context), self.context.instant);
            if due > now {
                self.alarm.ring_by(due, now);
            }
            let work = poll_fn(|cx| match host.switchboard.borrow_mut().poll_messages(cx) {
                Poll::Pending if due > now => self.alarm.poll(cx),
                _ => Poll::Ready(()),
            });
            work.await;
            let has_requests = host.switchboard.borrow().has_requests();
            let must_poll = self.run_round(has_requests, due);
            if has_requests {
                self.last_served = self.context.instant;
            } else if must_poll {
                self.give_way();
            }
            match self.gathering.wait().filter(|_| has_requests) {
                Some(Wait::Pause(length)) => self.pause(length).await,
                Some(Wait::Lookout(length)) => self.look_out(length).await,
                None if must_poll => tokio::task::yield_now().await,
                None => {}
            }
        }
        self
    }

    /// Comes between slices of background work. Linux often queues a local client on the core that woke it,
    /// expecting the waker to sleep, and would not look again before its next tick.
    fn give_way(&self) {
        if self.context.instant < self.last_served + CLIENT_WAKE_UP {
            std::thread::yield_now();
        }
    }

    /// Lets the replies out and polls the sockets. If that leaves nothing to do, sleeps.
    async fn pause(&mut self, length: Nanos) {
        tokio::task::yield_now().await;
        let end = self.context.read_clock() + length;
        if self.is_idle_until(end) {
            self.context.stats.gather_pauses += 1;
            std::thread::sleep(Duration::from_nanos(length));
        }
    }

    /// Lets the replies out, and polls the sockets until there is something to do or the time is up.
    async fn look_out(&mut self, length: Nanos) {
        tokio::task::yield_now().await;
        let end = self.context.read_clock() + length;
        while self.is_idle_until(end) && self.context.read_clock() < end {
            tokio::task::yield_now().await;
        }
    }

    fn is_idle_until(&self, end: Nanos) -> bool {
        self.host.switchboard.borrow().is_idle()
            && self.cron.next_due(&self.context) > end
            && !self.context.stopping
    }

    /// True if the sockets should be polled before the next round.
    fn run_round(&mut self, has_requests: bool, due: Nanos) -> bool {
        let (context, mut switchboard) = (&mut self.context, self.host.switchboard.borrow_mut());
        let started = context.read_clock();
        switchboard.run_round(context, Turn::Short);
        // The replies of a short round go out before the next slice of background work, but only once in a row.
        let is_due = context.instant >= due;
        self.is_cron_deferred =
            is_due && has_requests && !self.is_cron_deferred && context.instant - started < LONG_ROUND;
        let runs_cron = !has_requests || (is_due && !self.is_cron_deferred);
        if runs_cron {
            self.cron.run(context);
        }
        switchboard.deliver(context);
        if self.gathering.is_review_due(context.instant) {
            let traffic = std::mem::take(&mut context.traffic);
            let longest = context.settings.gather_requests_usec * MICROSECOND;
            self.gathering.review(context.instant, traffic, longest, gather::thread_cpu_time);
        }
        if context.instant >= self.next_trim {
            self.next_trim = context.instant + SECOND;
            pool::trim();
        }
        context.instant - started > LONG_ROUND
            || self.is_cron_deferred
            || (runs_cron && self.cron.next_due(context) <= context.instant)
    }

    fn run_long_turns(&mut self) {
        let switchboard = &self.host.switchboard;
        let next_batch = || switchboard.borrow_mut().long_batches.pop_front();
        while let Some(batch) = next_batch() {
            let mut batches = [batch];
            self.host.outside_runtime(|| engine::run_batches(&mut self.context, &mut batches, Turn::Long));
            let ([batch], mut switchboard) = (batches, switchboard.borrow_mut());
            switchboard.add_finished(batch);
            switchboard.deliver(&mut self.context);
        }
        // Under a steady stream of long turns, the short ones may never get as far as the cron.
        if self.context.instant >= self.cron.next_due(&self.context) {
            self.cron.run(&mut self.context);
            switchboard.borrow_mut().deliver(&mut self.context);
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
        let (mut signals, inbox) = (signal(SignalKind::from_raw(stop.number))?, host.inbox.clone());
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
