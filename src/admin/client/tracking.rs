//! CLIENT TRACKING and its companions.

use std::collections::BTreeSet;
use std::ops::Bound;

use super::client_id;
use crate::admin::prelude::*;
use crate::clients::{Tracker, TrackingMode};

const OPTING: TrackingMode = TrackingMode::OPTIN.union(TrackingMode::OPTOUT);

pub fn tracking(engine: &mut Engine, args: &mut Args) -> Outcome {
    let id = engine.client().id;
    let switch = args.keyword();
    let mut options = Tracker::default();
    let mut prefixes = Vec::new();
    while let Some(option) = args.keyword() {
        match &*option {
            b"REDIRECT" if args.remaining() > 0 && options.redirect.is_some() => {
                return Err(CommandError::Message("A client can only redirect to a single other client"));
            }
            b"REDIRECT" => {
                let target = engine.clients.registry.get(client_id(args.integer()?));
                let target = target
                    .ok_or(CommandError::Message("The client ID you want redirect to does not exist"))?;
                options.redirect = Some(target.id);
            }
            b"PREFIX" => prefixes.push(args.bytes()?),
            b"BCAST" => options.mode |= TrackingMode::BCAST,
            b"OPTIN" => options.mode |= TrackingMode::OPTIN,
            b"OPTOUT" => options.mode |= TrackingMode::OPTOUT,
            b"NOLOOP" => options.mode |= TrackingMode::NOLOOP,
            _ => return Err(CommandError::Syntax),
        }
    }
    match switch.as_deref() {
        Some(b"ON") => {
            let old = engine.clients.tracking.of(id);
            check_mode(options.mode, old.map(|old| old.mode), !prefixes.is_empty())?;
            options.prefixes = disjoint_prefixes(&prefixes, old)?;
            if options.mode.contains(TrackingMode::BCAST) && prefixes.is_empty() {
                options.prefixes.insert(Box::default());
            }
            engine.clients.tracking.start(engine.clients.registry.current_mut(), options);
        }
        Some(b"OFF") => engine.clients.tracking.stop(engine.clients.registry.current_mut()),
        _ => return Err(CommandError::Syntax),
    }
    engine.cx.reply.ok();
    Ok(())
}

fn check_mode(new: TrackingMode, old: Option<TrackingMode>, has_prefixes: bool) -> Outcome {
    let old = old.unwrap_or(new);
    let broadcasts = new.contains(TrackingMode::BCAST);
    let cannot_switch = |what: &str| {
        Err(CommandError::line(format!(
            "ERR You can't switch {what} before disabling tracking for this client, and then re-enabling it with a \
             different mode."
        )))
    };
    if has_prefixes && !broadcasts {
        Err(CommandError::Message("PREFIX option requires BCAST mode to be enabled"))
    } else if broadcasts != old.contains(TrackingMode::BCAST) {
        cannot_switch("BCAST mode on/off")
    } else if broadcasts && new.intersects(OPTING) {
        Err(CommandError::Message("OPTIN and OPTOUT are not compatible with BCAST"))
    } else if new.contains(OPTING) {
        Err(CommandError::Message("You can't specify both OPTIN mode and OPTOUT mode"))
    } else if (new | old).contains(OPTING) {
        cannot_switch("OPTIN/OPTOUT mode")
    } else {
        Ok(())
    }
}

/// A member that starts with `prefix`, or that `prefix` starts with: a neighbour, or the empty prefix.
fn overlap<'a>(set: &'a BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'a [u8]> {
    let before = set.range::<[u8], _>((Bound::Unbounded, Bound::Included(prefix))).next_back();
    let after = set.range::<[u8], _>((Bound::Excluded(prefix), Bound::Unbounded)).next();
    let shorter = set.first().into_iter().chain(before).find(|other| prefix.starts_with(other));
    shorter.or(after.filter(|other| other.starts_with(prefix))).map(|other| &**other)
}

fn disjoint_prefixes(prefixes: &[&[u8]], old: Option<&Tracker>) -> Outcome<BTreeSet<Box<[u8]>>> {
    let error = |first: &[u8], which: &[u8], second: &[u8]| {
        let rule = b"'. Prefixes for a single client must not overlap.";
        CommandError::line(
            [b"ERR Prefix '", first, b"' overlaps with ", which, b" prefix '", second, rule].concat(),
        )
    };
    let mut accepted = BTreeSet::new();
    for &prefix in prefixes {
        if let Some(existing) = old.and_then(|old| overlap(&old.prefixes, prefix)) {
            return Err(error(prefix, b"an existing", existing));
        }
        if let Some(earlier) = overlap(&accepted, prefix) {
            return Err(error(earlier, b"another provided", prefix));
        }
        accepted.insert(prefix.into());
    }
    Ok(accepted)
}

pub fn caching(engine: &mut Engine, args: &mut Args) -> Outcome {
    let tracker = engine.clients.tracking.of_mut(engine.client().id).ok_or(CommandError::Message(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (needed, complaint) = match args.keyword().as_deref() {
        Some(b"YES") => {
            (TrackingMode::OPTIN, "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
        }
        Some(b"NO") => {
            (TrackingMode::OPTOUT, "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
        }
        _ => return Err(CommandError::Syntax),
    };
    if !tracker.mode.contains(needed) {
        return Err(CommandError::Message(complaint));
    }
    tracker.mode |= TrackingMode::EXCEPTION;
    engine.cx.reply.ok();
    Ok(())
}

pub fn getredir(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.cx.reply.integer(engine.clients.tracking.redirect_of(engine.client().id));
    Ok(())
}

pub fn trackinginfo(engine: &mut Engine, _: &mut Args) -> Outcome {
    let tracker = engine.clients.tracking.of(engine.client().id);
    let redirect = engine.clients.tracking.redirect_of(engine.client().id);
    let mode = tracker.map(|tracker| tracker.mode).unwrap_or_default();
    let words = [
        (if tracker.is_some() { "on" } else { "off" }, TrackingMode::empty()),
        ("bcast", TrackingMode::BCAST),
        ("optin", TrackingMode::OPTIN),
        ("caching-yes", TrackingMode::OPTIN | TrackingMode::EXCEPTION),
        ("optout", TrackingMode::OPTOUT),
        ("caching-no", TrackingMode::OPTOUT | TrackingMode::EXCEPTION),
        ("noloop", TrackingMode::NOLOOP),
        ("broken_redirect", TrackingMode::BROKEN_REDIRECT),
    ];
    let words = words.iter().filter(|(_, flags)| mode.contains(*flags));
    engine.cx.reply.map(3);
    engine.cx.reply.field("flags").set(words.clone().count());
    words.for_each(|(word, _)| engine.cx.reply.bulk(word));
    engine.cx.reply.field("redirect").integer(redirect);
    engine.cx.reply.field("prefixes").bulks(tracker.map_or(&BTreeSet::new(), |tracker| &tracker.prefixes));
    Ok(())
}
