//! Experience replay: one shard's storage and service, and the client that spans shards.

mod client;
mod service;
mod storage;

pub use client::{ReplayError, Sampler, Shard, Table, Writer, importance_weights};
pub use service::ReplayService;

/// A key holds its shard's index above this many bits.
const KEY_ROW_BITS: u32 = 48;
