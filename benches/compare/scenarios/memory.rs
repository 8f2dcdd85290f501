use std::thread;
use std::time::Duration;

use crate::contender::Contender;
use crate::load::{KEY_SIZE, LONG_TTL, NO_TTL, SMALL_VALUE, populate};
use crate::options::Options;
use crate::process::{MB, resident_bytes};
use crate::report::Figure;
use crate::support::Server;

pub const ABOUT: &str = "Resident memory of an empty server, and its growth for each key stored.";

pub fn measure(contender: &Contender, options: &Options) -> Vec<Figure> {
    let empty = settled_bytes(&contender.start());
    let mut figures = vec![Figure::cost("empty server, MB", empty / MB)];
    for (ttl_name, ttl) in [("no TTL", NO_TTL), ("TTL", LONG_TTL)] {
        let server = contender.start();
        populate(&server, options.keys, SMALL_VALUE, ttl);
        let label = format!("bytes per key: {KEY_SIZE} B name, {SMALL_VALUE} B value, {ttl_name}");
        figures.push(Figure::cost(label, (settled_bytes(&server) - empty) / options.keys as f64));
    }
    figures
}

/// Lets a few cron ticks pass first, which trim buffers and tables.
fn settled_bytes(server: &Server) -> f64 {
    thread::sleep(Duration::from_millis(300));
    resident_bytes(server)
}
