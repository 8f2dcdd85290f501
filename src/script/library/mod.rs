//! The Lua libraries that are written here, and the guards around Lua's own.

pub mod api;
pub mod base;
pub mod bit;
pub mod json;
pub mod msgpack;
pub mod packing;
mod pattern;
pub mod registration;
pub mod strings;
pub mod system;

mod prelude {
    pub(super) use crate::script::error::{Error, Result, one};
    pub(super) use crate::script::lua::{Kind, Lua, Returns, Slot};
}
