//! Finds the members inside a circle, a box or a polygon by reading the few grid cells that cover it.

use std::f64::consts::PI;

use super::grid::{Cell, FINEST};
use super::{EARTH_RADIUS_METERS, Point, Polygon, Span};
use crate::value::SortedSet;

const HALF_EQUATOR_METERS: f64 = 20_037_726.37;

/// Steps east and north from the middle cell. Unsorted results come in this order, as they do from Redis.
const BLOCK: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In meters.
#[derive(Clone)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(Polygon),
}

#[derive(Clone, Copy)]
pub struct Area<'a> {
    pub center: Point,
    pub shape: &'a Shape,
}

pub struct Found<'a> {
    pub member: &'a [u8],
    pub score: f64,
    /// From the center.
    pub meters: f64,
}

impl Area<'_> {
    pub fn search(self, set: &SortedSet) -> impl Iterator<Item = Found<'_>> {
        let candidates = self.cells().into_iter().flat_map(|cell| {
            let scores = cell.scores();
            let rank_of = |limit| set.count_scores(|score| score < limit);
            set.range(rank_of(scores.start)..rank_of(scores.end))
        });
        candidates.filter_map(move |(member, score)| {
            Some(Found { member, score, meters: self.distance_if_inside(Point::from_score(score))? })
        })
    }

    fn distance_if_inside(self, point: Point) -> Option<f64> {
        match *self.shape {
            Shape::Circle { radius } => Some(self.center.distance(point)).filter(|&meters| meters <= radius),
            Shape::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..self.center };
                (point.north_south_distance(self.center) <= height / 2.0
                    && point.distance(abreast) <= width / 2.0)
                    .then(|| self.center.distance(point))
            }
            Shape::Polygon(ref polygon) => polygon.contains(point).then(|| self.center.distance(point)),
        }
    }

    /// The longitudes and latitudes that the area reaches.
    fn extent(self) -> (Span, Span) {
        let (east, north) = match *self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
            Shape::Polygon(ref polygon) => return polygon.extent(),
        };
        let Point { longitude, latitude } = self.center;
        let tall = north / EARTH_RADIUS_METERS / (PI / 180.0);
        // A meter spans the most longitude at the edge nearest a pole.
        let wide = east / EARTH_RADIUS_METERS / (latitude.abs() + tall).to_radians().cos() / (PI / 180.0);
        (longitude - wide..=longitude + wide, latitude - tall..=latitude + tall)
    }

    /// A level whose cells are about as large as the area.
    fn level(self) -> u32 {
        let reach = match *self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
            Shape::Polygon(ref polygon) => {
                let (longitudes, latitudes) = polygon.extent();
                let mut farthest = 0.0;
                for longitude in [*longitudes.start(), *longitudes.end()] {
                    for latitude in [*latitudes.start(), *latitudes.end()] {
                        farthest = self.center.distance(Point { longitude, latitude }).max(farthest);
                    }
                }
                farthest
            }
        };
        if reach == 0.0 {
            return FINEST;
        }
        let doublings = (0..32).take_while(|&n| reach * f64::from(1u32 << n) < HALF_EQUATOR_METERS).count();
        // Cells narrow towards the poles.
        let narrowing = [66.0, 80.0].iter().filter(|&&limit| self.center.latitude.abs() > limit).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, FINEST)
    }

    /// The center's cell, and those of its neighbours that the area reaches into.
    fn cells(self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.extent();
        // Whether the area goes on past a cell, along one axis.
        let passes = |area: &Span, cell: Span, step: i32| match step {
            1 => area.end() >= cell.end(),
            -1 => area.start() <= cell.start(),
            _ => true,
        };
        let mut middle = Cell::around(self.center, self.level());
        let outgrows_block = [1, -1].into_iter().any(|step| {
            passes(&longitudes, middle.neighbour(step, 0).longitudes(), step)
                || passes(&latitudes, middle.neighbour(0, step).latitudes(), step)
        });
        if outgrows_block && middle.level > 1 {
            middle = Cell::around(self.center, middle.level - 1);
        }
        if let Shape::Polygon(_) = self.shape {
            // A very wide polygon can have its center far outside it, even on the other side of the Earth.
            while middle.level > 1 && !is_in_block(middle, &longitudes, &latitudes) {
                middle = Cell::around(self.center, middle.level - 1);
            }
        }
        let mut cells = Vec::with_capacity(BLOCK.len());
        for (east, north) in BLOCK {
            let is_reached = middle.level == 1
                || passes(&longitudes, middle.longitudes(), east)
                    && passes(&latitudes, middle.latitudes(), north);
            let cell = middle.neighbour(east, north);
            if is_reached && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}

/// Whether `middle` and its neighbours cover these degrees without going round the Earth.
fn is_in_block(middle: Cell, longitudes: &Span, latitudes: &Span) -> bool {
    let covers = |cell: Span, area: &Span| {
        let size = cell.end() - cell.start();
        cell.start() - size <= *area.start() && *area.end() <= cell.end() + size
    };
    covers(middle.longitudes(), longitudes) && covers(middle.latitudes(), latitudes)
}
