//! Tells when a core was taken from the benchmark, by another process or by the host of a virtual machine.
//!
//! A thread of the lowest priority uses all the time that the server leaves on its core. Time that passes without
//! counting for either has gone elsewhere. A server cannot cause that: whether it works or sleeps, one of them runs.

use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use crate::machine::{demote_this_thread, pin_this_thread};
use crate::support::{PATIENCE, Server};

/// The clocks are not read at quite the same moment, and this is less than a request's round trip.
const TOLERANCE: Duration = Duration::from_micros(20);

/// The time, and how much of it some threads that share a core have used.
#[derive(Clone, Copy)]
struct Account {
    at: Instant,
    used: Duration,
}

impl Account {
    /// For the calling thread, and a process on the same core.
    fn read(neighbour: Option<ClockId>) -> Self {
        let clocks = neighbour.into_iter().chain([ClockId::CLOCK_THREAD_CPUTIME_ID]);
        let used = clocks.map(|clock| Duration::from(clock.now().expect("the server runs"))).sum();
        Self { used, at: Instant::now() }
    }

    fn lost_since(self, earlier: Self) -> Duration {
        (self.at - earlier.at).saturating_sub(self.used - earlier.used)
    }
}

#[derive(Clone, Copy)]
pub struct Reading {
    server: Account,
    generator: Account,
}

impl Reading {
    /// Whether both cores have been the benchmark's own since an earlier reading for the same server.
    pub fn is_calm_since(self, earlier: Self) -> bool {
        self.server.lost_since(earlier.server).max(self.generator.lost_since(earlier.generator)) < TOLERANCE
    }
}

pub struct Witness {
    /// Dropping it ends the thread.
    questions: Option<Sender<ClockId>>,
    answers: Receiver<Account>,
    thread: Option<JoinHandle<()>>,
}

impl Witness {
    /// None without `taskset` and `chrt`.
    pub fn start(core: u32) -> Option<Self> {
        let ((questions, asked), (answer, answers)) = (mpsc::channel(), mpsc::channel());
        let (settled, has_settled) = mpsc::channel();
        let thread = thread::spawn(move || {
            if settled.send(pin_this_thread(core) && demote_this_thread()).is_ok() {
                watch(&asked, &answer);
            }
        });
        let witness = Self { questions: Some(questions), answers, thread: Some(thread) };
        has_settled.recv().ok()?.then_some(witness)
    }

    /// Takes the calling thread for the generator.
    pub fn read(&self, server: &Server) -> Reading {
        let clock = clock_getcpuclockid(Pid::from_raw(server.pid() as i32)).expect("the server runs");
        self.questions.iter().for_each(|questions| questions.send(clock).expect("the witness runs"));
        let asked = Instant::now();
        // Blocking would count as lost time.
        loop {
            if let Ok(server) = self.answers.try_recv() {
                return Reading { server, generator: Account::read(None) };
            }
            assert!(asked.elapsed() < PATIENCE, "the server never leaves its core");
        }
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        self.questions = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}

/// Another process's CPU clock is exact only while it does not run, which is so whenever this thread does.
fn watch(questions: &Receiver<ClockId>, answers: &Sender<Account>) {
    loop {
        match questions.try_recv() {
            Ok(server) => drop(answers.send(Account::read(Some(server)))),
            // The scheduler now and then prefers even the lowest priority to a busy server.
            Err(TryRecvError::Empty) => thread::yield_now(),
            Err(TryRecvError::Disconnected) => return,
        }
    }
}
