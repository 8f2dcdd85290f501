//! `io-threads`: further threads for connection tasks, each with a runtime of its own.

use std::cell::{Cell, RefCell};
use std::io;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, EnterGuard, Handle};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::pool;

const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// How long a stopping thread waits for its connections to end, as one in a handshake will not.
const LAST_WRITES: Duration = Duration::from_millis(250);

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

/// The calling thread's number among the `io-threads`. The executor's is 0.
pub fn current_number() -> usize {
    NUMBER.get()
}

#[derive(Default)]
pub struct IoThreads {
    runtimes: Vec<Handle>,
    /// Dropping a sender stops its thread.
    running: RefCell<Vec<(oneshot::Sender<()>, JoinHandle<()>)>>,
    turn: Cell<usize>,
}

impl IoThreads {
    /// `total` counts the executor's thread.
    pub fn start(total: usize) -> io::Result<Self> {
        let mut threads = Self::default();
        for number in 1..total {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let (stop, stopped) = oneshot::channel();
            threads.runtimes.push(runtime.handle().clone());
            let thread = thread::Builder::new().name(format!("mayfly-io-{number}"));
            threads
                .running
                .get_mut()
                .push((stop, thread.spawn(move || runtime.block_on(run(number, stopped)))?));
        }
        Ok(threads)
    }

    /// While the guard lives, new sockets and tasks belong to the next thread in turn. None without threads.
    pub fn enter_next(&self) -> Option<EnterGuard<'_>> {
        let turn = self.turn.replace(self.turn.get().wrapping_add(1));
        Some(self.runtimes[turn.checked_rem(self.runtimes.len())?].enter())
    }

    /// Waits for the threads to end. Their connections should have been hung up on.
    pub fn stop(&self) {
        let threads: Vec<_> = self.running.take().into_iter().map(|(_, thread)| thread).collect();
        // A panic has been reported where it happened.
        for thread in threads {
            drop(thread.join());
        }
    }
}

impl Drop for IoThreads {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn run(number: usize, mut stopped: oneshot::Receiver<()>) {
    NUMBER.set(number);
    while timeout(TRIM_INTERVAL, &mut stopped).await.is_err() {
        pool::trim();
    }
    let deadline = Instant::now() + LAST_WRITES;
    while Handle::current().metrics().num_alive_tasks() > 0 && Instant::now() < deadline {
        sleep(Duration::from_millis(1)).await;
    }
}
