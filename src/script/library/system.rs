//! `math.random`, with Redis's sequence for each seed, and `os.clock`.

use super::prelude::*;

/// POSIX's `lrand48` generator.
pub struct Random(u64);

impl Default for Random {
    fn default() -> Self {
        Self::seeded(0x1234_abcd)
    }
}

impl Random {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    /// At least 0 and under 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

pub fn define_math(lua: &mut Lua, table: Slot) -> Result {
    lua.define(table, &[("random", random), ("randomseed", randomseed)])
}

pub fn define_os(lua: &mut Lua, table: Slot) -> Result {
    lua.define(table, &[("clock", clock)])
}

fn random(lua: &mut Lua) -> Result<Returns> {
    let fraction = lua.locals().random.fraction();
    let bound = |slot| lua.integer_argument(slot).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.argument_count() {
        0 => return one(lua.push_number(fraction)),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Error::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Error::argument(lua.argument_count(), "interval is empty"));
    }
    one(lua.push_number((fraction * (high - low + 1.0)).floor() + low))
}

fn randomseed(lua: &mut Lua) -> Result<Returns> {
    lua.locals().random = Random::seeded(lua.integer_argument(1)? as u32);
    Ok(Returns::Values(0))
}

fn clock(lua: &mut Lua) -> Result<Returns> {
    let seconds = lua.host().map_or(0.0, |host| host.cpu_time().as_secs_f64());
    one(lua.push_number(seconds))
}
