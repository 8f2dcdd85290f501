//! CONFIG: reading and changing the settings.

use super::prelude::*;
use crate::config::{Settings, is_secret};

fn get(engine: &mut Engine, args: &mut Args) -> Outcome {
    let found = engine.cx.settings.get_matching(&args.rest().iter().collect::<Vec<_>>());
    engine.cx.reply.map(found.len());
    for (name, value) in found {
        engine.cx.reply.field(name).bulk(value);
    }
    Ok(())
}

fn set(engine: &mut Engine, args: &mut Args) -> Outcome {
    if !args.remaining().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let pairs: Vec<_> = args.rest().pairs().collect();
    let changed = engine.cx.settings.with_changes(
        &pairs,
        engine.allows(engine.cx.settings.enable_protected_configs),
        |path| engine.host.resolve_folder(path),
    );
    let changed = changed.and_then(|changed| {
        engine.host.apply_settings(&engine.cx.settings, &changed.settings).map(|()| changed)
    });
    let changed = changed.map_err(|error| CommandError::line(format!("ERR {error}")))?;
    changed.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    engine.configure(changed.settings);
    engine.cx.reply.ok();
    Ok(())
}

fn secret_values(argv: Argv) -> Vec<usize> {
    (3..argv.len()).filter(|index| argv.get(index - 1).is_some_and(is_secret)).collect()
}

fn resetstat(engine: &mut Engine, _: &mut Args) -> Outcome {
    engine.reset_stats();
    engine.cx.reply.ok();
    Ok(())
}

fn rewrite(engine: &mut Engine, _: &mut Args) -> Outcome {
    if engine.cx.settings.config_file.is_none() {
        return Err(CommandError::Message("The server is running without a config file"));
    }
    let settings = Settings {
        user: engine.acl.directives(&engine.cx.settings, &engine.commands),
        ..engine.cx.settings.clone()
    };
    engine
        .host
        .rewrite_config(&settings)
        .map_err(|error| CommandError::line(format!("ERR Rewriting config file: {error}")))?;
    engine.cx.reply.ok();
    Ok(())
}

const ADMIN: Flags = flags!(ADMIN | NOSCRIPT | LOADING | STALE);

pub const FAMILY: Family = Family {
    group: Group::SERVER,
    commands: &[
        Command::container("config").doc("2.0.0", "", "Reads and changes the server's settings."),
        Command::new("config|get", get, -3, ADMIN).doc(
            "2.0.0",
            "parameter [parameter ...]",
            "Reads the directives that fit the patterns.",
        ),
        Command::new("config|set", set, -4, ADMIN).secrets(secret_values).doc(
            "2.0.0",
            "parameter value [parameter value ...]",
            "Changes directives, all or none.",
        ),
        Command::new("config|resetstat", resetstat, 2, ADMIN).doc(
            "2.0.0",
            "",
            "Zeroes the counters of INFO.",
        ),
        Command::new("config|rewrite", rewrite, 2, ADMIN).doc(
            "2.8.0",
            "",
            "Writes the present settings to the config file.",
        ),
        help_row("config|help", "5.0.0"),
    ],
};
