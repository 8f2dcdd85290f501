use std::time::{Duration, SystemTime};
use std::{fs, thread};

use rand::RngExt;

use super::expiry::{count_dead, sleep_until, store_mixed_lifetimes};
use crate::contender::Contender;
use crate::load::{Connection, NO_TTL, Pool, populate};
use crate::options::Options;
use crate::process::{MB, resident_bytes};
use crate::svg::{self, Line};

pub const ABOUT: &str = "One run of each server, with its default settings. Dead keys: KEYS/12 share a deadline, \
    among KEYS long-lived ones. Mass delete: a random 80% of KEYS/2 keys with 200 B values.";

type Points = Vec<(f64, f64)>;

struct Chart {
    file: &'static str,
    title: &'static str,
    time_label: &'static str,
    trace: fn(&Contender, &Options) -> Points,
}

const CHARTS: [Chart; 2] = [
    Chart {
        file: "dead-keys.svg",
        title: "Dead keys still held",
        time_label: "seconds after their deadline",
        trace: dead_keys,
    },
    Chart {
        file: "mass-delete.svg",
        title: "Resident memory in MB, as 80% of the keys are deleted",
        time_label: "seconds after deleting begins",
        trace: mass_delete,
    },
];
const SAMPLES: u32 = 100;

pub fn draw(contenders: &[Contender], options: &Options) {
    let folder = &options.charts;
    fs::create_dir_all(folder).unwrap_or_else(|error| panic!("cannot create {folder:?}: {error}"));
    for Chart { file, title, time_label, trace } in CHARTS {
        let line =
            |contender: &Contender| Line { program: contender.program, points: trace(contender, options) };
        let image = svg::chart(title, time_label, &contenders.iter().map(line).collect::<Vec<_>>());
        let path = folder.join(file);
        fs::write(&path, image).unwrap_or_else(|error| panic!("cannot write {path:?}: {error}"));
        println!("![{title}]({})", path.display());
    }
}

fn dead_keys(contender: &Contender, options: &Options) -> Points {
    let server = contender.start();
    let deadline = store_mixed_lifetimes(&server, options.keys);
    let read = || count_dead(&server, options.keys);
    sample(read(), deadline, Duration::from_secs(1), read)
}

fn mass_delete(contender: &Contender, options: &Options) -> Points {
    let (server, keys, mut random) = (contender.start(), options.keys / 2, options.random());
    populate(&server, keys, 200, NO_TTL);
    let read = || resident_bytes(&server) / MB;
    let before = read();
    thread::scope(|scope| {
        let doomed = (0..keys).filter(|_| random.random_ratio(4, 5));
        scope.spawn(|| Pool::for_bulk(&server).for_each(doomed, Connection::del));
        sample(before, SystemTime::now(), Duration::from_secs(10), read)
    })
}

/// Each reading is plotted at the time it was really taken, and one that ends after `span` is left out.
fn sample(first: f64, start: SystemTime, span: Duration, read: impl Fn() -> f64) -> Points {
    let later = (1..SAMPLES).map_while(|step| {
        sleep_until(start + span * step / SAMPLES);
        let value = read();
        let time = start.elapsed().unwrap_or_default();
        (time <= span).then_some((time.as_secs_f64(), value))
    });
    [(0.0, first)].into_iter().chain(later).collect()
}
