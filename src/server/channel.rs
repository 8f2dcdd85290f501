//! The channel between the executor and the connections: a queue and a waker under one lock.
//!
//! A request crosses two channels and makes five polls of them. With tokio's, that takes about 500 instructions more.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use super::outgoing::give_way;

/// A receiver that has found messages this often in a row lets the other tasks run. Only other threads can keep it so busy.
const LONGEST_STREAK: u32 = 128;

struct State<T> {
    queue: VecDeque<T>,
    /// Present while the receiver waits.
    waker: Option<Waker>,
    senders: usize,
    has_receiver: bool,
}

pub struct Sender<T>(Arc<Mutex<State<T>>>);

pub struct Receiver<T> {
    state: Arc<Mutex<State<T>>>,
    kept_capacity: usize,
    streak: u32,
}

/// An unbounded channel. When it is empty, it keeps room for no more than `kept_capacity` messages.
pub fn channel<T>(kept_capacity: usize) -> (Sender<T>, Receiver<T>) {
    let state = State { queue: VecDeque::new(), waker: None, senders: 1, has_receiver: true };
    let state = Arc::new(Mutex::new(state));
    (Sender(Arc::clone(&state)), Receiver { state, kept_capacity, streak: 0 })
}

/// Unlocks first, so that a receiver on another thread does not wake up to a lock that is held.
#[inline(always)]
fn wake_receiver<T>(mut state: MutexGuard<State<T>>) {
    let waker = state.waker.take();
    drop(state);
    if let Some(waker) = waker {
        waker.wake();
    }
}

impl<T> Sender<T> {
    /// Gives the message back if the receiver has gone.
    #[inline(always)]
    pub fn send(&self, message: T) -> Result<(), T> {
        let mut state = self.0.lock();
        if !state.has_receiver {
            return Err(message);
        }
        state.queue.push_back(message);
        wake_receiver(state);
        Ok(())
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.lock().senders += 1;
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.senders -= 1;
        if state.senders == 0 {
            wake_receiver(state);
        }
    }
}

impl<T> Receiver<T> {
    /// The next message; None once all have been taken and every sender has gone.
    #[inline(always)]
    pub fn poll_recv(&mut self, cx: &mut Context) -> Poll<Option<T>> {
        self.poll_queue(cx, VecDeque::pop_front)
    }

    /// Adds up to `most` messages to `messages`; none only if every sender has gone.
    #[inline(always)]
    pub fn poll_recv_many(&mut self, cx: &mut Context, messages: &mut Vec<T>, most: usize) -> Poll<()> {
        self.poll_queue(cx, |queue| {
            while messages.len() < most
                && let Some(message) = queue.pop_front()
            {
                messages.push(message);
            }
        })
    }

    /// Adds all that has arrived to `messages`.
    pub fn take_all(&mut self, messages: &mut Vec<T>) {
        messages.extend(self.state.lock().queue.drain(..));
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().queue.is_empty()
    }

    /// Calls `take` once the queue has messages, or can get no more.
    #[inline(always)]
    fn poll_queue<R>(&mut self, cx: &mut Context, take: impl FnOnce(&mut VecDeque<T>) -> R) -> Poll<R> {
        if self.streak == LONGEST_STREAK {
            self.streak = 0;
            return give_way(cx);
        }
        let mut state = self.state.lock();
        if !state.queue.is_empty() || state.senders == 0 {
            self.streak += 1;
            return Poll::Ready(take(&mut state.queue));
        }
        self.streak = 0;
        if state.queue.capacity() > self.kept_capacity {
            state.queue = VecDeque::new();
        }
        if !state.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            state.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.has_receiver = false;
        let left = (std::mem::take(&mut state.queue), state.waker.take());
        // They may hold senders of this very channel.
        drop(state);
        drop(left);
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Wakes(AtomicUsize);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn the_latest_waker_hears_of_a_message_and_of_the_last_senders_end() {
        let (sender, mut receiver) = channel(4);
        let [earlier, later] = [(); 2].map(|()| Arc::new(Wakes::default()));
        let mut poll =
            |wakes: &Arc<Wakes>| receiver.poll_recv(&mut Context::from_waker(&wakes.clone().into()));
        assert_eq!([poll(&earlier), poll(&later)], [Poll::Pending; 2]);
        assert_eq!([sender.send(1), sender.send(2)], [Ok(()); 2]);
        assert_eq!([earlier.0.load(Relaxed), later.0.load(Relaxed)], [0, 1]);
        assert_eq!(
            [(); 3].map(|()| poll(&later)),
            [Poll::Ready(Some(1)), Poll::Ready(Some(2)), Poll::Pending]
        );
        drop(sender.clone());
        assert_eq!(later.0.load(Relaxed), 1);
        drop(sender);
        assert_eq!((later.0.load(Relaxed), poll(&later)), (2, Poll::Ready(None)));
    }

    #[test]
    fn a_receiver_that_goes_drops_what_waits_and_refuses_more() {
        let (sender, receiver) = channel(4);
        let message = Arc::new(());
        assert!(sender.send(Arc::clone(&message)).is_ok());
        drop(receiver);
        assert_eq!(Arc::strong_count(&message), 1);
        assert!(sender.send(message).is_err());
    }

    #[test]
    fn a_burst_is_taken_in_turns_and_leaves_no_memory_behind() {
        let (sender, mut receiver) = channel(4);
        let cx = &mut Context::from_waker(Waker::noop());
        (0..1000).for_each(|number| sender.send(number).unwrap());
        let mut turns = Vec::new();
        while !receiver.is_empty() {
            turns.push((0..).take_while(|_| receiver.poll_recv(cx).is_ready()).count());
        }
        assert_eq!(turns, [128, 128, 128, 128, 128, 128, 128, 104]);
        assert_eq!(receiver.state.lock().queue.capacity(), 0);
    }

    #[test]
    fn each_threads_messages_arrive_in_order() {
        let (sender, mut receiver) = channel(4);
        for thread in 0..3 {
            let sender = sender.clone();
            std::thread::spawn(move || (0..20_000).for_each(|number| sender.send((thread, number)).unwrap()));
        }
        drop(sender);
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let mut next = [0; 3];
        loop {
            let mut messages = Vec::new();
            runtime.block_on(poll_fn(|cx| receiver.poll_recv_many(cx, &mut messages, 64)));
            assert!(messages.len() <= 64);
            if messages.is_empty() {
                break;
            }
            for (thread, number) in messages {
                assert_eq!(next[thread], number);
                next[thread] += 1;
            }
        }
        assert_eq!(next, [20_000; 3]);
    }
}
