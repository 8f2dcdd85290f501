//! The map as a grid. At `level` it has 2^level rows and columns, and a cell's hash interleaves their bits.

use std::ops::Range;

use super::{Point, Span};

/// The level of a score, whose 52 bits a double holds exactly.
pub const FINEST: u32 = 26;

/// Degrees from minus this to plus this.
#[derive(Clone, Copy)]
pub struct Axis(pub f64);

pub const LONGITUDE: Axis = Axis(180.0);
/// Where the Web Mercator projection ends.
pub const LATITUDE: Axis = Axis(85.05112878);

impl Axis {
    pub fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.0
    }

    /// The very end of the axis gets an index past the last, as it does in Redis's scores.
    pub fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    pub fn span(self, index: u32, level: u32) -> Span {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..=edge(f64::from(index) + 1.0)
    }

    fn middle(self, index: u32, level: u32) -> f64 {
        let span = self.span(index, level);
        ((span.start() + span.end()) / 2.0).clamp(-self.0, self.0)
    }
}

/// Mask `n` has runs of 2^n ones and zeros in turn.
const RUNS: [u64; 6] = {
    let mut masks = [0; 6];
    let mut n = 0;
    while n < masks.len() {
        masks[n] = u64::MAX / ((1 << (1 << n)) + 1);
        n += 1;
    }
    masks
};

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits: u64, n| (bits | bits << (1 << n)) & RUNS[n])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, n| (bits | bits >> (1 << n)) & RUNS[n + 1]) as u32
}

#[derive(Clone, Copy, PartialEq)]
pub struct Cell {
    pub column: u32,
    pub row: u32,
    pub level: u32,
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        Self {
            column: LONGITUDE.index(point.longitude, level),
            row: LATITUDE.index(point.latitude, level),
            level,
        }
    }

    pub fn from_hash(hash: u64) -> Self {
        Self { column: gather(hash >> 1), row: gather(hash), level: FINEST }
    }

    pub fn hash(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in it.
    pub fn scores(self) -> Range<f64> {
        let score = |hash: u64| (hash << (2 * (FINEST - self.level))) as f64;
        score(self.hash())..score(self.hash() + 1)
    }

    pub fn middle(self) -> Point {
        Point {
            longitude: LONGITUDE.middle(self.column, self.level),
            latitude: LATITUDE.middle(self.row, self.level),
        }
    }

    pub fn longitudes(self) -> Span {
        LONGITUDE.span(self.column, self.level)
    }

    pub fn latitudes(self) -> Span {
        LATITUDE.span(self.row, self.level)
    }

    /// A step off one edge of the map comes back at the other.
    pub fn neighbour(self, east: i32, north: i32) -> Self {
        let step =
            |index: u32, by| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}
