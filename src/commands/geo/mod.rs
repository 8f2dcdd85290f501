//! The geo commands, and the arguments and replies that their families share.

pub mod places;
pub mod search;

use super::prelude::*;
use crate::resp::Reply;
use crate::value::SortedSet;
use crate::value::geo::Point;

fn read_point(args: &mut Args) -> Outcome<Point> {
    let longitude = args.double()?;
    let latitude = args.double()?;
    Point::new(longitude, latitude).ok_or_else(|| {
        CommandError::line(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// Meters in the unit that the next argument names.
fn read_unit(args: &mut Args) -> Outcome<f64> {
    match args.keyword().as_deref() {
        Some(b"M") => Ok(1.0),
        Some(b"KM") => Ok(1000.0),
        Some(b"FT") => Ok(0.3048),
        Some(b"MI") => Ok(1609.34),
        _ => Err(CommandError::Message("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// Four decimals, as a string in both protocols.
fn reply_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}
