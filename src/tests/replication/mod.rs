//! Several engines, joined by links in memory.

mod expiry;
mod halts;
mod links;
mod network;
mod roles;
mod simulation;
mod waits;
