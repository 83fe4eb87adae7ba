//! The key of a sampled row, by which its priority finds the way back to its shard and its slot.

/// A key holds its shard's index above this many bits.
const ROW_BITS: u32 = 48;

/// The key of a shard's first step. Keys count up from a random start, so that those of an earlier incarnation miss.
pub fn first_key(shard: usize, incarnation: u64) -> u64 {
    (shard as u64) << ROW_BITS | (incarnation % (1 << (ROW_BITS - 1)))
}

pub fn shard_of(key: u64) -> usize {
    (key >> ROW_BITS) as usize
}
