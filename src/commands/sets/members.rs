//! The commands on the members of one set.

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::{event, reply_members};
use crate::commands::prelude::*;
use crate::commands::random_pick::{self, RandomPick};
use crate::commands::scan::Scan;
use crate::value::{Set, SetLimits};

/// The most members in one SREM that repeats an SPOP.
const MEMBERS_PER_EFFECT: usize = 1024;

fn sadd(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut writer = cx.db.write_or_create::<Set>(args.bytes()?)?;
    let set = &mut *writer;
    let limits = SetLimits::of(&cx.settings);
    let added = args.rest().iter().filter(|member| set.insert(member, limits)).count();
    writer.changed_by(added, event("sadd"));
    cx.reply.integer(added);
    Ok(())
}

fn srem(cx: &mut Context, args: &mut Args) -> Outcome {
    let removed = cx.db.write::<Set>(args.bytes()?)?.map_or(0, |mut set| {
        let removed = args.rest().iter().filter(|member| set.remove(member)).count();
        set.changed_by(removed, event("srem"));
        removed
    });
    cx.reply.integer(removed);
    Ok(())
}

fn smove(cx: &mut Context, args: &mut Args) -> Outcome {
    let source = args.bytes()?;
    let destination = args.bytes()?;
    let member = args.bytes()?;
    let found = cx.db.write::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        cx.db.write::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        if let Some(mut set) = cx.db.write::<Set>(source)? {
            set.remove(member);
            set.changed(event("srem"));
        }
        let mut set = cx.db.write_or_create::<Set>(destination)?;
        if set.insert(member, SetLimits::of(&cx.settings)) {
            set.changed(event("sadd"));
        }
    }
    cx.reply.flag(found == Some(true));
    Ok(())
}

fn scard(cx: &mut Context, args: &mut Args) -> Outcome {
    cx.reply.integer(cx.db.read::<Set>(args.bytes()?)?.map_or(0, Set::len));
    Ok(())
}

fn smembers(cx: &mut Context, args: &mut Args) -> Outcome {
    reply_members(&mut cx.reply, cx.db.read(args.bytes()?)?);
    Ok(())
}

fn sismember(cx: &mut Context, args: &mut Args) -> Outcome {
    let set = cx.db.read::<Set>(args.bytes()?)?;
    let member = args.bytes()?;
    cx.reply.flag(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

fn smismember(cx: &mut Context, args: &mut Args) -> Outcome {
    let set = cx.db.read::<Set>(args.bytes()?)?;
    let members = args.rest();
    cx.reply.array(members.len());
    members.iter().for_each(|member| cx.reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn spop(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    match args.remaining() {
        0 => pop_one(cx, key),
        1 => pop_many(cx, key, args.count()?),
        _ => Err(CommandError::Syntax),
    }
}

fn pop_one(cx: &mut Context, key: &[u8]) -> Outcome {
    let member = cx.db.write::<Set>(key)?.map(|mut writer| {
        let (set, rng) = writer.with_rng();
        let member = set.random(rng).text().to_vec();
        set.remove(&member);
        writer.changed(event("spop"));
        cx.effects.emit(&[b"SREM", key, &member]);
        member
    });
    cx.reply.optional_bulk(member);
    Ok(())
}

fn pop_many(cx: &mut Context, key: &[u8], count: usize) -> Outcome {
    let Some(mut writer) = cx.db.write::<Set>(key)? else {
        cx.reply.set(0);
        return Ok(());
    };
    if count >= writer.len() {
        reply_members(&mut cx.reply, Some(&writer));
        writer.changed_by(writer.len(), event("spop"));
        writer.key().delete();
        writer.key().notify(Event::DEL);
        cx.effects.emit(&[if cx.settings.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" }, key]);
        return Ok(());
    }
    let (set, rng) = writer.with_rng();
    let mut popped = Vec::with_capacity(count);
    let all = set.iter().map(|member| (member, ()));
    let draw = |rng: &mut _| Some((set.draw(rng)?, ()));
    random_pick::distinct(rng, count, set.len(), all, draw, |(member, ())| {
        popped.push(member.text().to_vec())
    });
    cx.reply.set(count);
    for member in &popped {
        set.remove(member);
        cx.reply.bulk(member);
    }
    writer.changed_by(count, event("spop"));
    if cx.effects.is_enabled() {
        for members in popped.chunks(MEMBERS_PER_EFFECT) {
            cx.effects.emit(
                &[b"SREM", key].into_iter().chain(members.iter().map(Vec::as_slice)).collect::<Vec<_>>(),
            );
        }
    }
    Ok(())
}

fn srandmember(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    if args.remaining() == 0 {
        let mut rng = SmallRng::from_rng(&mut cx.db.rng);
        cx.reply.optional_bulk(cx.db.read::<Set>(key)?.map(|set| set.random(&mut rng).text()));
        return Ok(());
    }
    if args.remaining() > 1 {
        return Err(CommandError::Syntax);
    }
    let pick = RandomPick::parse(cx, args, None)?;
    let empty = Set::default();
    let set = cx.db.read::<Set>(key)?.unwrap_or(&empty);
    let all = set.iter().map(|member| (member, ()));
    pick.reply(&mut cx.reply, set.len(), all, |rng| Some((set.draw(rng)?, ())), |_, ()| {})
}

fn sscan(cx: &mut Context, args: &mut Args) -> Outcome {
    let key = args.bytes()?;
    let mut scan = Scan::from_cursor(args.bytes()?)?;
    let Some(set) = cx.db.read::<Set>(key)? else {
        Scan::begin_reply(&mut cx.reply, 0, 0);
        return Ok(());
    };
    scan.read_member_options(args)?;
    if let Some(table) = set.table() {
        let (cursor, found) = scan.step(table);
        Scan::begin_reply(&mut cx.reply, cursor, found.len());
        found.iter().for_each(|entry| cx.reply.bulk(entry.key()));
    } else {
        let found: Vec<_> = set.iter().filter(|member| scan.matches(&member.text())).collect();
        Scan::begin_reply(&mut cx.reply, 0, found.len());
        found.iter().for_each(|member| member.reply(&mut cx.reply));
    }
    Ok(())
}

pub const FAMILY: Family =
    Family {
        group: Group::SET,
        commands: &[
            Command::new("sadd", sadd, -3, flags!(WRITE | DENYOOM | FAST | BATCHABLE))
                .key(1, Access::ADD)
                .member(2)
                .doc("1.0.0", "key member [member ...]", "Adds members to a set."),
            Command::new("srem", srem, -3, flags!(WRITE | FAST | BATCHABLE))
                .key(1, Access::TRIM)
                .member(2)
                .doc("1.0.0", "key member [member ...]", "Removes members from a set."),
            Command::new("smove", smove, 4, flags!(WRITE | FAST))
                .key(1, Access::POP)
                .key(2, Access::ADD)
                .member(3)
                .doc("1.0.0", "source destination member", "Moves a member from one set to another."),
            Command::new("scard", scard, 2, flags!(READONLY | FAST)).key(1, Access::RO).member(1).doc(
                "1.0.0",
                "key",
                "Counts a set's members.",
            ),
            Command::new("smembers", smembers, 2, flags!(READONLY)).key(1, Access::READ).member(1).doc(
                "1.0.0",
                "key",
                "Lists a set's members.",
            ),
            Command::new("sismember", sismember, 3, flags!(READONLY | FAST))
                .key(1, Access::RO)
                .member(2)
                .doc("1.0.0", "key member", "Tells whether a value is in a set."),
            Command::new("smismember", smismember, -3, flags!(READONLY | FAST))
                .key(1, Access::READ)
                .member(2)
                .doc("6.2.0", "key member [member ...]", "Tells for each value whether it is in a set."),
            Command::new("spop", spop, -2, flags!(WRITE | FAST)).key(1, Access::POP).member(1).doc(
                "1.0.0",
                "key [count]",
                "Takes random members out of a set.",
            ),
            Command::new("srandmember", srandmember, -2, flags!(READONLY))
                .key(1, Access::READ)
                .member(1)
                .doc("1.0.0", "key [count]", "Gives random members of a set."),
            Command::new("sscan", sscan, -3, flags!(READONLY)).key(1, Access::READ).doc(
                "2.8.0",
                "key cursor [MATCH pattern] [COUNT count]",
                "Walks a set's members a few at a time.",
            ),
        ],
    };
