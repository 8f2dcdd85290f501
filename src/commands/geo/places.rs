//! Adding places, and reading their positions and the distances between them.

use super::{locate, read_point, read_unit, reply_distance, reply_point};
use crate::commands::prelude::*;
use crate::commands::sorted_sets::members::Addition;
use crate::resp::Reply;
use crate::value::SortedSet;
use crate::value::geo::Point;

fn geoadd(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut addition = Addition::default();
    loop {
        match () {
            () if args.flag("NX") => addition.only_new = true,
            () if args.flag("XX") => addition.only_existing = true,
            () if args.flag("CH") => addition.counts_updates = true,
            () => break,
        }
    }
    let count = args.remaining() / 3;
    if count == 0 || args.remaining() != count * 3 || (addition.only_new && addition.only_existing) {
        return Err(CommandError::Syntax);
    }
    let members = (0..count).map(|_| Ok((read_point(args)?.score(), args.bytes()?)));
    addition.apply(cx, key, &members.collect::<Outcome<Vec<_>>>()?)
}

fn describe_each(cx: &mut Context, args: &mut Args, write: impl Fn(&mut Reply, Option<Point>)) -> Outcome {
    let set = cx.db.read::<SortedSet>(args.bytes()?)?;
    cx.reply.array(args.remaining());
    args.rest().iter().for_each(|member| write(&mut cx.reply, locate(set, member)));
    Ok(())
}

fn geopos(cx: &mut Context, args: &mut Args) -> Outcome {
    describe_each(cx, args, |reply, point| match point {
        Some(point) => reply_point(reply, point),
        None => reply.null_array(),
    })
}

fn geohash(cx: &mut Context, args: &mut Args) -> Outcome {
    describe_each(cx, args, |reply, point| reply.optional_bulk(point.map(Point::geohash)))
}

fn geodist(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let from = args.bytes()?;
    let to = args.bytes()?;
    let unit = if args.remaining() == 1 { read_unit(args)? } else { 1.0 };
    args.finish()?;
    let set = cx.db.read::<SortedSet>(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => reply_distance(&mut cx.reply, from.distance(to) / unit),
        None => cx.reply.null(),
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::GEO,
    commands: &[
        Command::new("geoadd", geoadd, -5, flags!(WRITE | DENYOOM)).key(1, Access::MODIFY).member(4).doc(
            "3.2.0",
            "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds places to a sorted set, or moves them.",
        ),
        Command::new("geopos", geopos, -2, flags!(READONLY)).key(1, Access::READ).doc(
            "3.2.0",
            "key [member [member ...]]",
            "Gives the longitude and latitude of places.",
        ),
        Command::new("geohash", geohash, -2, flags!(READONLY)).key(1, Access::READ).doc(
            "3.2.0",
            "key [member [member ...]]",
            "Gives the standard geohash of places.",
        ),
        Command::new("geodist", geodist, -4, flags!(READONLY)).key(1, Access::READ).member(2).doc(
            "3.2.0",
            "key member1 member2 [M | KM | FT | MI]",
            "Gives the distance between two places.",
        ),
    ],
};
