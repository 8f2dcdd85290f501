//! Counting distinct elements approximately.

use rand::RngExt;

use super::prelude::*;
use crate::keyspace::KeyGuard;
use crate::value::Str;
use crate::value::hyperloglog::{self, Draft, REGISTERS, Registers, Sketch, count_of, observe};

const PFADD: Event = Event::new(EventClasses::STRING, "pfadd");

fn sketch_of(string: Option<Str<'_>>) -> Outcome<Option<Sketch<'_>>> {
    string.map(|string| Sketch::new(string.bytes())).transpose()
}

/// Stores a draft, keeping the key's TTL, and gives the stored bytes.
fn store<'g>(guard: &'g mut KeyGuard, draft: Draft) -> Outcome<&'g mut [u8]> {
    guard.set_string(&draft.into_bytes(), guard.deadline());
    guard.edit_string(0, [hyperloglog::HEADER])
}

fn pfadd(cx: &mut Context, args: &mut Args) -> Outcome {
    let mut guard = cx.db.edit(args.bytes()?);
    let sketch = sketch_of(guard.string()?)?;
    let elements = args.rest();
    let observations = elements.iter().map(observe);
    let mut changes = usize::from(sketch.is_none());
    if sketch.is_some_and(Sketch::is_dense) {
        let registers = elements.iter().map(observe).map(hyperloglog::dense_bytes);
        let bytes = guard.edit_string(0, registers.chain([hyperloglog::HEADER]))?;
        changes += observations.filter(|&observation| hyperloglog::raise_dense(bytes, observation)).count();
    } else {
        let mut draft = Draft::new(sketch.unwrap_or(Sketch::EMPTY), cx.settings.hll_sparse_max_bytes);
        for observation in observations {
            changes += usize::from(draft.raise(observation)?);
        }
        if changes > 0 {
            hyperloglog::mark_stale(store(&mut guard, draft)?);
        }
    }
    if changes > 0 {
        guard.count_changes(changes);
        guard.notify(PFADD);
    }
    cx.reply.flag(changes > 0);
    Ok(())
}

/// The registers of the keys' union, and whether any of the sketches is dense.
fn union(cx: &mut Context, keys: Argv) -> Outcome<(Registers, bool)> {
    let mut registers = [0; REGISTERS];
    let mut any_dense = false;
    for key in keys.iter() {
        if let Some(sketch) = sketch_of(cx.db.string(key)?)? {
            sketch.merge_into(&mut registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

/// One key's count, which is kept in the sketch for the next time.
fn cached_count(cx: &mut Context, key: &[u8]) -> Outcome<i64> {
    let Some(sketch) = sketch_of(cx.db.string(key)?)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = count_of(&sketch.registers()?);
    let mut guard = cx.db.edit(key);
    hyperloglog::cache_count(guard.edit_string(0, [hyperloglog::HEADER])?, count);
    guard.count_changes(1);
    Ok(count)
}

fn pfcount(cx: &mut Context, args: &mut Args) -> Outcome {
    let count = match args.remaining() {
        1 => cached_count(cx, args.bytes()?)?,
        _ => count_of(&union(cx, args.rest())?.0),
    };
    cx.reply.integer(count);
    Ok(())
}

fn pfmerge(cx: &mut Context, args: &mut Args) -> Outcome {
    let (registers, any_dense) = union(cx, args.clone().rest())?;
    let mut guard = cx.db.edit(args.bytes()?);
    let sketch = sketch_of(guard.string()?)?.unwrap_or(Sketch::EMPTY);
    let mut draft = Draft::new(sketch, cx.settings.hll_sparse_max_bytes);
    if any_dense && !sketch.is_dense() {
        draft.make_dense()?;
    }
    for observation in registers.into_iter().enumerate().filter(|&(_, value)| value > 0) {
        draft.raise(observation)?;
    }
    hyperloglog::mark_stale(store(&mut guard, draft)?);
    guard.changed(PFADD);
    cx.reply.ok();
    Ok(())
}

/// True if the sketch was sparse.
fn make_dense(guard: &mut KeyGuard) -> Outcome<bool> {
    let Some(sketch) = sketch_of(guard.string()?)?.filter(|sketch| !sketch.is_dense()) else {
        return Ok(false);
    };
    let mut draft = Draft::new(sketch, 0);
    draft.make_dense()?;
    store(guard, draft)?;
    guard.count_changes(1);
    Ok(true)
}

fn describe_runs(sketch: Sketch) -> String {
    let runs = sketch.runs().map(|run| match (run.value, run.width) {
        (0, 1) => format!("z:{}", run.len),
        (0, _) => format!("Z:{}", run.len),
        (value, _) => format!("v:{value},{}", run.len),
    });
    runs.collect::<Vec<_>>().join(" ")
}

fn pfdebug(cx: &mut Context, args: &mut Args) -> Outcome {
    let action = args.keyword().ok_or(CommandError::Syntax)?;
    let mut guard = cx.db.edit(args.bytes()?);
    let sketch =
        sketch_of(guard.string()?)?.ok_or(CommandError::Message("The specified key does not exist"))?;
    match &*action {
        b"ENCODING" => cx.reply.simple(if sketch.is_dense() { "dense" } else { "sparse" }),
        b"DECODE" if sketch.is_dense() => return Err(CommandError::Message("HLL encoding is not sparse")),
        b"DECODE" => cx.reply.bulk(describe_runs(sketch)),
        b"TODENSE" => cx.reply.flag(make_dense(&mut guard)?),
        b"GETREG" => {
            cx.reply.array(REGISTERS);
            for value in sketch.registers()? {
                cx.reply.integer(value);
            }
            make_dense(&mut guard)?;
        }
        _ => return Err(CommandError::quoting("ERR Unknown PFDEBUG subcommand '", action.raw, "'")),
    }
    Ok(())
}

/// Counts random elements in both encodings, which must agree with each other and nearly with the truth.
fn pfselftest(cx: &mut Context, _: &mut Args) -> Outcome {
    let mut sparse = Draft::new(Sketch::EMPTY, 3000);
    let mut dense = Draft::new(Sketch::EMPTY, 0);
    let salt: u64 = cx.db.rng.random();
    for added in 1..=1u64 << 16 {
        let observation = observe(&(added ^ salt).to_le_bytes());
        sparse.raise(observation)?;
        dense.raise(observation)?;
        if added.is_power_of_two() {
            let registers = dense.sketch().registers()?;
            if registers != sparse.sketch().registers()? {
                return Err(CommandError::Message("TESTFAILED dense/sparse disagree"));
            }
            // Six standard errors, and room for collisions among the first few.
            if count_of(&registers).abs_diff(added as i64) > added / 20 + 3 {
                return Err(CommandError::Message("TESTFAILED Too big error"));
            }
        }
    }
    cx.reply.ok();
    Ok(())
}

const READ_WRITE: Access = Access::RW.union(Access::ACCESS);

pub const FAMILY: Family = Family {
    group: Group::HYPERLOGLOG,
    commands: &[
        Command::new("pfadd", pfadd, -2, flags!(WRITE | DENYOOM | FAST)).key(1, Access::ADD).doc(
            "2.8.9",
            "key [element [element ...]]",
            "Adds elements to a HyperLogLog.",
        ),
        Command::new("pfcount", pfcount, -2, flags!(READONLY | MAY_REPLICATE))
            .key_range(1, -1, 1, READ_WRITE)
            .doc(
                "2.8.9",
                "key [key ...]",
                "Estimates how many distinct elements the HyperLogLogs have seen.",
            ),
        Command::new("pfmerge", pfmerge, -2, flags!(WRITE | DENYOOM))
            .key(1, READ_WRITE.union(Access::INSERT))
            .key_range(2, -1, 1, Access::READ)
            .doc(
                "2.8.9",
                "destkey [sourcekey [sourcekey ...]]",
                "Adds all that some HyperLogLogs have seen to another.",
            ),
        Command::new("pfdebug", pfdebug, 3, flags!(WRITE | DENYOOM | ADMIN)).key(2, READ_WRITE).doc(
            "2.8.9",
            "subcommand key",
            "Shows or changes how a HyperLogLog is encoded.",
        ),
        Command::new("pfselftest", pfselftest, 1, flags!(ADMIN)).doc(
            "2.8.9",
            "",
            "Checks the HyperLogLog encodings and estimator.",
        ),
    ],
};
