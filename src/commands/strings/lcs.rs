//! LCS: the longest common subsequence of two strings.

use crate::commands::prelude::*;
use crate::value::StoredStr;

/// A stretch that both strings share.
struct Run {
    first: usize,
    second: usize,
    len: usize,
}

/// The runs that make up the subsequence, last first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // One bit for each pair of positions says which string to shorten where they differ.
    let mut shortens_first = vec![0u64; (first.len() * second.len()).div_ceil(64)];
    let mut lengths = vec![0u32; if first.is_empty() { 0 } else { second.len() }];
    for (row, a) in first.iter().enumerate() {
        let mut diagonal = 0;
        let mut left = 0;
        for (cell, (b, length)) in (row * second.len()..).zip(second.iter().zip(&mut lengths)) {
            shortens_first[cell / 64] |= u64::from(*length > left) << (cell % 64);
            left = if a == b { diagonal + 1 } else { left.max(*length) };
            diagonal = std::mem::replace(length, left);
        }
    }
    let mut runs = Vec::new();
    let mut row = first.len();
    let mut column = second.len();
    while row > 0 && column > 0 {
        let len =
            first[..row].iter().rev().zip(second[..column].iter().rev()).take_while(|(a, b)| a == b).count();
        let cell = (row - 1) * second.len() + column - 1;
        if len > 0 {
            row -= len;
            column -= len;
            runs.push(Run { first: row, second: column, len });
        } else if shortens_first[cell / 64] >> (cell % 64) & 1 == 1 {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

fn lcs(cx: &mut Context, args: &mut Args) -> Outcome {
    let items = cx.db.items(args.take(2)?.iter());
    let string = |index: usize| items[index].map_or(Ok(StoredStr::EMPTY), StoredStr::of);
    let (Ok(first), Ok(second)) = (string(0), string(1)) else {
        return Err(CommandError::Message("The specified keys must contain string values"));
    };
    let mut gives_length = false;
    let mut gives_runs = false;
    let mut gives_run_lengths = false;
    let mut min_len = 0;
    while let Some(option) = args.keyword() {
        match &*option {
            b"LEN" => gives_length = true,
            b"IDX" => gives_runs = true,
            b"WITHMATCHLEN" => gives_run_lengths = true,
            b"MINMATCHLEN" => min_len = args.integer()?.max(0) as usize,
            _ => return Err(CommandError::Syntax),
        }
    }
    if gives_length && gives_runs {
        return Err(CommandError::Message("If you want both the length and indexes, please just use IDX."));
    }
    // Redis's table takes four bytes a pair. Ours is smaller, but the same limit also bounds the time.
    if (first.len() + 1).saturating_mul(second.len() + 1) > cx.settings.proto_max_bulk_len / 4 {
        return Err(CommandError::Message(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let first = first.plain();
    let mut runs = common_runs(&first, &second.plain());
    let reply = &mut cx.reply;
    let total: usize = runs.iter().map(|run| run.len).sum();
    if gives_length {
        reply.integer(total);
    } else if gives_runs {
        runs.retain(|run| run.len >= min_len);
        reply.map(2);
        reply.field("matches").array(runs.len());
        for run in runs {
            reply.array(2 + usize::from(gives_run_lengths));
            for start in [run.first, run.second] {
                reply.array(2);
                reply.integer(start);
                reply.integer(start + run.len - 1);
            }
            if gives_run_lengths {
                reply.integer(run.len);
            }
        }
        reply.field("len").integer(total);
    } else {
        reply.bulk(
            runs.iter().rev().flat_map(|run| &first[run.first..][..run.len]).copied().collect::<Vec<u8>>(),
        );
    }
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group::STRING,
    commands: &[Command::new("lcs", lcs, -3, flags!(READONLY)).key_range(1, 2, 1, Access::READ).doc(
        "7.0.0",
        "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.",
    )],
};
