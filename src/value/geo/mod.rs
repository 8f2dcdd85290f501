//! Places on Earth, kept as sorted set members whose scores are geohashes.
//!
//! Clients see the last digit of every coordinate and distance, so the order of the floating-point
//! operations here is part of the format.

mod grid;
mod polygon;
mod search;

use std::ops::RangeInclusive;

use grid::{Axis, Cell, FINEST, LATITUDE, LONGITUDE};
pub use polygon::Polygon;
pub use search::{Area, Found, Shape};

const EARTH_RADIUS_METERS: f64 = 6_372_797.560856;

/// In degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// None if it is off the map, which leaves out the poles.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (LONGITUDE.contains(longitude) && LATITUDE.contains(latitude)).then_some(Self { longitude, latitude })
    }

    /// The middle of the cell that a score names. Any score gives a point on the map.
    pub fn from_score(score: f64) -> Self {
        // Scores that are no hashes turn into bits as they do in Redis on x86-64.
        let hash = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        Cell::from_hash(hash).middle()
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST).hash() as f64
    }

    /// The standard geohash, whose latitudes reach the poles. A score has no bits for the last character.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = Axis(90.0).index(self.latitude, FINEST);
        let hash = Cell { row, ..Cell::around(self, FINEST) }.hash();
        let mut text = [b'0'; 11];
        for (index, character) in text[..10].iter_mut().enumerate() {
            *character = ALPHABET[(hash >> (47 - 5 * index)) as usize % 32];
        }
        text
    }

    /// Meters along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.north_south_distance(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.min(1.0).sqrt().asin()
    }

    fn north_south_distance(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// Degrees of longitude or of latitude.
type Span = RangeInclusive<f64>;
