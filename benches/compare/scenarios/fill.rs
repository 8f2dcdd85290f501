use std::thread;
use std::time::{Duration, Instant};

use crate::contender::Contender;
use crate::load::{LONG_TTL, Pool, SMALL_VALUE, worst_wait_until_count};
use crate::options::Options;
use crate::report::Figure;

pub const ABOUT: &str = "One client pipelines KEYS keys with a TTL into an empty server, so its tables grow \
    all the while. A second client polls DBSIZE. Each server starts after a pause of 2 s for a million keys.";

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    // A hypervisor takes seconds to reclaim the last server's memory, and stalls the whole machine to do so.
    thread::sleep(Duration::from_micros(2 * options.keys));
    let server = contender.start();
    // With one connection the writer sleeps after each batch, so it does not keep the poller off their core.
    let (mut writer, mut poller) = (Pool::open(&server, 1), server.client());
    let started = Instant::now();
    let worst = thread::scope(|scope| {
        scope.spawn(|| writer.store(0..options.keys, SMALL_VALUE, LONG_TTL));
        worst_wait_until_count(&mut poller, options.keys)
    });
    vec![
        Figure::millis("worst wait of the second client", worst),
        Figure::millis("time to fill", started.elapsed()),
    ]
}
