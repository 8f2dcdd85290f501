//! WAIT and WAITAOF.

use super::prelude::*;
use crate::clients::Quorum;
use crate::context::Timeout;
use crate::engine::NO_AOF;

fn wait(engine: &mut Engine, args: &mut Args) -> Outcome {
    if engine.replication.is_replica() {
        return Err(CommandError::Message(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not \
             propagated.",
        ));
    }
    let replicas = args.integer()?.max(0) as usize;
    let timeout = Timeout::from_millis(args.bytes()?, engine.cx.db.now())?;
    engine.await_quorum(Quorum::Applied { replicas }, timeout, args.argv());
    Ok(())
}

fn waitaof(engine: &mut Engine, args: &mut Args) -> Outcome {
    let local = args.integer_in(0..=1)? == 1;
    let replicas = args.count()?;
    let timeout = Timeout::from_millis(args.bytes()?, engine.cx.db.now())?;
    if engine.replication.is_replica() {
        return Err(CommandError::Message(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just \
             local and are not propagated.",
        ));
    }
    if local && !engine.cx.settings.appendonly {
        return Err(NO_AOF);
    }
    engine.await_quorum(Quorum::Durable { local, replicas }, timeout, args.argv());
    Ok(())
}

pub const FAMILY: Family = Family {
    group: Group { category: Categories::CONNECTION, ..Group::GENERIC },
    commands: &[
        Command::new("wait", wait, 3, flags!(BLOCKING)).doc(
            "3.0.0",
            "numreplicas timeout",
            "Waits until replicas have applied this connection's writes.",
        ),
        Command::new("waitaof", waitaof, 4, flags!(BLOCKING)).doc(
            "7.2.0",
            "numlocal numreplicas timeout",
            "Waits until this connection's writes are synced to append-only files.",
        ),
    ],
};
