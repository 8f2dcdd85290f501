use std::time::Instant;

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::contender::Contender;
use crate::load::{NO_TTL, Pool, key_count, key_name};
use crate::options::Options;
use crate::process::{MB, peak_resident_bytes};
use crate::report::Figure;
use crate::support::{Program, Server};

pub const ABOUT: &str = "New keys at full speed into a full server, under `allkeys-lru`. Steady: 1 kB values. \
    Shifting: a limit's worth each of 100 B, 1 kB, 10 kB and 100 kB values and back down, while one in 100 of \
    the keys of each size is kept hot, which pins the pages they lie in.";

const LIMITS_MB: [u64; 2] = [32, 200];
/// The first size of each only fills the server, and is not timed.
const STEADY: &[usize] = &[1_000, 1_000, 1_000];
const SHIFTING: &[usize] = &[100, 1_000, 10_000, 100_000, 10_000, 1_000, 100];
/// About what a key costs beside its value.
const KEY_OVERHEAD: u64 = 64;
const HOT_ONE_IN: u32 = 100;
/// The hot keys are touched after each of these parts of a phase.
const PARTS: u64 = 8;

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let mut figures = Vec::new();
    for limit_mb in LIMITS_MB {
        for (name, sizes, keeps_hot_keys) in [("steady", STEADY, false), ("shifting", SHIFTING, true)] {
            let limit = limit_mb * MB as u64;
            let flags = ["--maxmemory", &limit.to_string(), "--maxmemory-policy", "allkeys-lru"];
            let server = contender.launch().flags(&flags).start();
            if contender.program == Program::Mayfly {
                // The filler would shrink to nothing, and this is about eviction.
                server.client().ok("CONFIG SET value-compression no");
            }
            let mut hot = keeps_hot_keys.then(|| HotKeys { keys: Vec::new(), random: options.random() });
            let mut pool = Pool::for_bulk(&server).counting_refusals();
            let rate = write_phases(&server, &mut pool, limit, sizes, hot.as_mut());
            let label = |figure| format!("{limit_mb} MB, {name}: {figure}");
            figures.push(Figure::merit(label("writes per second"), rate));
            figures.push(Figure::cost(label("writes refused"), pool.refused() as f64));
            figures.push(Figure::cost(
                label("peak RSS / maxmemory"),
                peak_resident_bytes(&server) / limit as f64,
            ));
            // A server could buy the figures above by keeping little.
            figures
                .push(Figure::merit(label("keys held at the end"), key_count(&mut server.client()) as f64));
            figures
                .extend(hot.map(|hot| Figure::merit(label("% of hot keys kept"), hot.percent_kept(&server))));
        }
    }
    figures
}

/// Writes a limit's worth of each size, and returns the writes per second.
fn write_phases(
    server: &Server,
    pool: &mut Pool,
    limit: u64,
    sizes: &[usize],
    mut hot: Option<&mut HotKeys>,
) -> f64 {
    let (mut written, mut timed_writes, mut seconds) = (0, 0, 0.0);
    for (phase, &size) in sizes.iter().enumerate() {
        let count = limit / (size as u64 + KEY_OVERHEAD) / PARTS;
        for _ in 0..PARTS {
            let started = Instant::now();
            pool.store(written..written + count, size, NO_TTL);
            if phase > 0 {
                timed_writes += count;
                seconds += started.elapsed().as_secs_f64();
            }
            if let Some(hot) = &mut hot {
                hot.adopt_some(written..written + count);
                hot.touch(server);
            }
            written += count;
        }
    }
    assert!(server.client().info_number("evicted_keys") > 0, "the server was over its limit");
    timed_writes as f64 / seconds
}

struct HotKeys {
    keys: Vec<u64>,
    random: SmallRng,
}

impl HotKeys {
    fn adopt_some(&mut self, keys: impl Iterator<Item = u64>) {
        self.keys.extend(keys.filter(|_| self.random.random_ratio(1, HOT_ONE_IN)));
    }

    /// Returns how many are still there.
    fn touch(&self, server: &Server) -> i64 {
        let mut client = server.client();
        let touch = |keys: &[u64]| {
            let names = keys.iter().map(|&key| key_name(key).to_vec());
            client.call(&[b"TOUCH".to_vec()].into_iter().chain(names).collect::<Vec<_>>()).integer()
        };
        self.keys.chunks(500).map(touch).sum()
    }

    fn percent_kept(&self, server: &Server) -> f64 {
        100.0 * self.touch(server) as f64 / self.keys.len() as f64
    }
}
