//! Experience replay: one shard's storage and service, and the client that spans shards.

mod client;
mod disk;
mod held_table;
mod memory;
mod service;
mod storage;

pub use client::{ReplayError, Sampler, Shard, ShardCount, Table, Writer, drop_table};
pub use disk::SyncPolicy;
pub use memory::check_fits;
pub use service::ReplayService;

/// A key holds its shard's index above this many bits.
const KEY_ROW_BITS: u32 = 48;
