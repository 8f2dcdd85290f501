//! Polygons whose edges are straight in longitude and latitude, as Valkey's are.

use std::f64::consts::PI;

use super::{Point, Span};

/// At least three vertices, in order round the edge.
#[derive(Clone)]
pub struct Polygon(pub Vec<Point>);

impl Polygon {
    /// The point on the surface above the mean of the vertices. Distances are measured from there.
    pub fn center(&self) -> Point {
        let [mut x, mut y, mut z] = [0.0; 3];
        for vertex in &self.0 {
            let longitude = vertex.longitude.to_radians();
            let latitude = vertex.latitude.to_radians();
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        let degrees = |radians: f64| radians / (PI / 180.0);
        Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
    }

    /// The longitudes and latitudes that it reaches.
    pub(super) fn extent(&self) -> (Span, Span) {
        let span = |axis: fn(&Point) -> f64| {
            let degrees = self.0.iter().map(axis);
            degrees.clone().fold(f64::MAX, f64::min)..=degrees.fold(f64::MIN, f64::max)
        };
        (span(|vertex| vertex.longitude), span(|vertex| vertex.latitude))
    }

    /// A point is inside if a line due east from it crosses an odd number of edges.
    pub(super) fn contains(&self, point: Point) -> bool {
        let edges = self.0.iter().cycle().skip(1).zip(&self.0);
        let crossed = edges.filter(|(from, to)| {
            let east = to.longitude - from.longitude;
            let north = to.latitude - from.latitude;
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < east * (point.latitude - from.latitude) / north + from.longitude
        });
        crossed.count() % 2 == 1
    }
}
