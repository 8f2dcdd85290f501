mod formats;
mod network;
mod scenarios;
mod simulation;
