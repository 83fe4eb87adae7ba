//! The settings under `[memory]`. `presets/parts/memory.toml` says what each means.

use covey_proto::v1::Sequences;
use covey_proto::{Invalid, require};
use serde::Deserialize;

const MAX_SIZE: usize = 4096;

/// Only the families that can have memory have the keys besides `kind`.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(default)]
pub struct MemorySettings {
    kind: MemoryKind,
    pub size: usize,
    pub sequence: u32,
    burn_in: u32,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum MemoryKind {
    #[default]
    None,
    Lstm,
}

impl MemorySettings {
    pub fn is_on(&self) -> bool {
        self.kind != MemoryKind::None
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let Self { size, sequence, burn_in, .. } = *self;
        let max_steps = Sequences::MAX_STEPS;
        require!((1..=MAX_SIZE).contains(&size), "memory.size is {size}; it must be 1 to {MAX_SIZE}");
        require!((1..=max_steps).contains(&sequence), "memory.sequence is {sequence}; it must be 1 to {max_steps}");
        require!(burn_in <= max_steps, "memory.burn_in is {burn_in}; it must be 0 to {max_steps}");
        Ok(())
    }

    /// The sequences that replay is asked for.
    pub fn sequences(&self) -> Sequences {
        Sequences { burn_in: self.burn_in, length: self.sequence }
    }
}
