//! GEOSEARCH and the older GEORADIUS commands.

use super::{locate, read_point, read_unit, reply_distance, reply_point};
use crate::commands::prelude::*;
use crate::commands::sorted_sets::{emit_result, event, store};
use crate::resp::Reply;
use crate::value::SortedSet;
use crate::value::geo::{Area, Found, Point, Polygon, Shape};
use crate::value::sorted_set::Limits;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    Nearest,
    Farthest,
}

#[derive(Default)]
struct Query<'a> {
    /// Stays unknown if it is a member of a missing key.
    center: Option<Point>,
    from_member: bool,
    /// With the meters in the unit that it was given in.
    shape: Option<(Shape, f64)>,
    order: Option<Order>,
    count: Option<usize>,
    /// Any `count` members will do, not only the first in order.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn read_length(args: &mut Args, message: &'static str) -> Outcome<f64> {
    args.double().map_err(|_| CommandError::Message(message))
}

fn read_circle(args: &mut Args) -> Outcome<(Shape, f64)> {
    let radius = read_length(args, "need numeric radius")?;
    if radius < 0.0 {
        return Err(CommandError::Message("radius cannot be negative"));
    }
    read_unit(args).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn read_box(args: &mut Args) -> Outcome<(Shape, f64)> {
    let width = read_length(args, "need numeric width")?;
    let height = read_length(args, "need numeric height")?;
    if width < 0.0 || height < 0.0 {
        return Err(CommandError::Message("height or width cannot be negative"));
    }
    read_unit(args).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

fn read_polygon(args: &mut Args) -> Outcome<Polygon> {
    let count = args.integer_or(i64::MIN..=i64::MAX, "invalid number of vertices")?;
    if !(3..=args.remaining() as i64 / 2).contains(&count) {
        return Err(CommandError::Message("GEOSEARCH BYPOLYGON must have at least 3 vertices"));
    }
    (0..count).map(|_| read_point(args)).collect::<Outcome<_>>().map(Polygon)
}

impl<'a> Query<'a> {
    fn read_member(&mut self, args: &mut Args, set: Option<&SortedSet>) -> Outcome {
        self.center = locate(set, args.bytes()?);
        self.from_member = true;
        if set.is_some() && self.center.is_none() {
            return Err(CommandError::Message("could not decode requested zset member"));
        }
        Ok(())
    }

    /// The center and radius that come first in the GEORADIUS commands.
    fn read_area(&mut self, args: &mut Args, by_member: bool, set: Option<&SortedSet>) -> Outcome {
        if by_member {
            self.read_member(args, set)?;
        } else {
            self.center = Some(read_point(args)?);
        }
        match self.center {
            Some(_) => self.shape = Some(read_circle(args)?),
            None => _ = args.take(2)?,
        }
        Ok(())
    }

    fn read_options(&mut self, args: &mut Args<'a>, form: Form, set: Option<&SortedSet>) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        while let Some(option) = args.keyword() {
            let has_polygon = matches!(self.shape, Some((Shape::Polygon(_), _)));
            match (&*option, args.remaining()) {
                // A polygon is both the center and the shape.
                (b"FROMMEMBER" | b"FROMLONLAT" | b"BYRADIUS" | b"BYBOX", _) if has_polygon => {
                    return Err(CommandError::Syntax);
                }
                (b"BYPOLYGON", 2..) if is_search && (has_polygon || !self.has_area_option()) => {
                    let polygon = read_polygon(args)?;
                    self.center = Some(polygon.center());
                    self.shape = Some((Shape::Polygon(polygon), 1.0));
                }
                (b"WITHDIST", _) => self.with_distance = true,
                (b"WITHHASH", _) => self.with_hash = true,
                (b"WITHCOORD", _) => self.with_point = true,
                (b"ANY", _) => self.any = true,
                (b"ASC", _) => self.order = Some(Order::Nearest),
                (b"DESC", _) => self.order = Some(Order::Farthest),
                (b"COUNT", _) => match usize::try_from(args.integer()?) {
                    Ok(count @ 1..) => self.count = Some(count),
                    _ => return Err(CommandError::Message("COUNT must be > 0")),
                },
                (name @ (b"STORE" | b"STOREDIST"), _)
                    if matches!(form, Form::Radius { may_store: true, .. }) =>
                {
                    self.destination = Some(args.bytes()?);
                    self.stores_distance = name == b"STOREDIST";
                }
                (b"STOREDIST", _) if form == Form::SearchStore => self.stores_distance = true,
                (b"FROMMEMBER", _) if is_search && (self.from_member || self.center.is_none()) => {
                    self.read_member(args, set)?;
                }
                (b"FROMLONLAT", 2..) if is_search && !self.from_member => {
                    self.center = Some(read_point(args)?)
                }
                (b"BYRADIUS", 2..) if is_search && !matches!(self.shape, Some((Shape::Box { .. }, _))) => {
                    self.shape = Some(read_circle(args)?);
                }
                (b"BYBOX", 3..) if is_search && !matches!(self.shape, Some((Shape::Circle { .. }, _))) => {
                    self.shape = Some(read_box(args)?);
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(())
    }

    fn has_area_option(&self) -> bool {
        self.center.is_some() || self.from_member || self.shape.is_some()
    }

    fn check(&self, form: Form, name: &[u8]) -> Outcome {
        if self.destination.is_some() && self.detail_count() > 0 {
            let what = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(CommandError::line(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        if self.center.is_none() && !self.from_member {
            return Err(CommandError::quoting(
                "ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ",
                name,
                "",
            ));
        }
        if self.shape.is_none() && !matches!(form, Form::Radius { .. }) {
            return Err(CommandError::quoting(
                "ERR exactly one of BYRADIUS and BYBOX can be specified for ",
                name,
                "",
            ));
        }
        if self.any && self.count.is_none() {
            return Err(CommandError::Message("the ANY argument requires COUNT argument"));
        }
        Ok(())
    }

    fn detail_count(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn run<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Found<'s>> {
        let (Some(set), Some(center), Some((shape, _))) = (set, self.center, &self.shape) else {
            return Vec::new();
        };
        let count = self.count.unwrap_or(usize::MAX);
        let enough = if self.any { count } else { usize::MAX };
        let mut found: Vec<_> = Area { center, shape }.search(set).take(enough).collect();
        match self.order.or((self.count.is_some() && !self.any).then_some(Order::Nearest)) {
            Some(Order::Nearest) => found.sort_by(|a, b| a.meters.total_cmp(&b.meters)),
            Some(Order::Farthest) => found.sort_by(|a, b| b.meters.total_cmp(&a.meters)),
            None => {}
        }
        found.truncate(count);
        found
    }

    fn distance(&self, place: &Found) -> f64 {
        place.meters / self.shape.as_ref().map_or(1.0, |(_, unit)| *unit)
    }

    fn write(&self, reply: &mut Reply, place: &Found) {
        if self.detail_count() > 0 {
            reply.array(1 + self.detail_count());
        }
        reply.bulk(place.member);
        if self.with_distance {
            reply_distance(reply, self.distance(place));
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            reply_point(reply, Point::from_score(place.score));
        }
    }
}

fn search(cx: &mut Context, args: &mut Args, form: Form) -> Outcome {
    let destination = (form == Form::SearchStore).then(|| args.bytes()).transpose()?;
    let mut query = Query { destination, ..Query::default() };
    let set = cx.db.read::<SortedSet>(args.bytes()?)?;
    if let Form::Radius { by_member, .. } = form {
        query.read_area(args, by_member, set)?;
    }
    query.read_options(args, form, set)?;
    query.check(form, args.argv().get(0).unwrap_or_default())?;
    let found = query.run(set);
    let Some(destination) = query.destination else {
        cx.reply.array(found.len());
        found.iter().for_each(|place| query.write(&mut cx.reply, place));
        return Ok(());
    };
    let score = |place: &Found| if query.stores_distance { query.distance(place) } else { place.score };
    let members = found.iter().map(|place| (place.member, score(place)));
    let result = SortedSet::from_members(members, Limits::of(&cx.settings));
    let name = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    if matches!(query.shape, Some((Shape::Polygon(_), _))) {
        emit_result(cx, destination, &result);
    }
    store(cx, destination, result, event(name));
    Ok(())
}

fn radius<const BY_MEMBER: bool, const MAY_STORE: bool>(cx: &mut Context, args: &mut Args) -> Outcome {
    search(cx, args, Form::Radius { by_member: BY_MEMBER, may_store: MAY_STORE })
}

/// Of several STORE options the last one counts, which a key spec cannot say.
fn radius_keys(argv: Argv) -> Vec<(usize, Access)> {
    let mut args = Args::new(argv, 5);
    let mut destination = None;
    while let Some(option) = args.keyword() {
        if matches!(&*option, b"STORE" | b"STOREDIST") && args.optional().is_some() {
            destination = Some((args.position() - 1, Access::OVERWRITE));
        }
    }
    std::iter::once((1, Access::READ)).chain(destination).collect()
}

const fn reading(name: &'static str, run: Handler, least: usize) -> Command {
    Command::new(name, run, -(least as i32), flags!(READONLY)).key(1, Access::READ)
}

const fn storing_radius(name: &'static str, run: Handler, least: usize) -> Command {
    Command::new(name, run, -(least as i32), flags!(WRITE | DENYOOM))
        .key(1, Access::READ)
        .key_after("STORE", least, false, Access::OVERWRITE)
        .key_after("STOREDIST", least, false, Access::OVERWRITE)
        .key_finder(radius_keys)
}

pub const FAMILY: Family = Family {
    group: Group::GEO,
    commands: &[
        reading("geosearch", |cx, args| search(cx, args, Form::Search), 7).doc(
            "6.2.0",
            "key [FROMMEMBER member | FROMLONLAT longitude latitude] \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
             BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Lists the places inside a circle, a box or a polygon.",
        ),
        Command::new(
            "geosearchstore",
            |cx, args| search(cx, args, Form::SearchStore),
            -8,
            flags!(WRITE | DENYOOM),
        )
        .key(1, Access::OVERWRITE)
        .key(2, Access::READ)
        .doc(
            "6.2.0",
            "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] \
             <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
             BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> \
             [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
            "Stores the places inside a circle, a box or a polygon.",
        ),
        storing_radius("georadius", radius::<false, true>, 6).doc(
            "3.2.0",
            "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
            "Lists or stores the places near a point.",
        ),
        storing_radius("georadiusbymember", radius::<true, true>, 5).doc(
            "3.2.0",
            "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
            "Lists or stores the places near another.",
        ),
        reading("georadius_ro", radius::<false, false>, 6).doc(
            "3.2.10",
            "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC]",
            "Lists the places near a point.",
        ),
        reading("georadiusbymember_ro", radius::<true, false>, 5).doc(
            "3.2.10",
            "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC]",
            "Lists the places near another.",
        ),
    ],
};
