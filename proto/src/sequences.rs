//! Sampled rows that are sequences of steps, for networks with memory. See `Sequences` in `replay.proto`.

use crate::field::Field;
use crate::table_spec::TableSpec;
use crate::v1::{Dtype, Sequences};
use crate::{Invalid, MAX_MESSAGE_BYTES, require};

/// The extra field that holds a policy's memory from before each step's observation.
pub const MEMORY_FIELD: &str = "memory_state";

#[doc(hidden)]
impl Sequences {
    pub const MAX_STEPS: u32 = 1024;

    /// The steps of a whole sequence, its burn-in included.
    pub fn steps(self) -> usize {
        self.burn_in as usize + self.length as usize
    }

    pub fn check(self, table: &TableSpec) -> Result<(), Invalid> {
        let Self { burn_in, length } = self;
        let max = Self::MAX_STEPS;
        require!(burn_in <= max, "a sequence's burn-in is {burn_in}; it must be at most {max}");
        require!((1..=max).contains(&length), "a sequence's length is {length}; it must be 1 to {max}");
        require!(
            table.n_step == 1 && table.hindsight.is_none(),
            "sequences need a table with n_step = 1 and no hindsight"
        );
        Ok(())
    }

    /// The columns of such rows, in the order of `SampleResponse`.
    pub fn fields(self, table: &TableSpec) -> Vec<Field> {
        let mut fields = table.schema.batch_fields(table.frame_stack);
        let observations = table.schema.observation().len();
        let action_reward_and_discount = 2 * observations..2 * observations + 3;
        for index in (0..observations).chain(action_reward_and_discount) {
            fields[index].shape.insert(0, self.steps());
        }
        let before_keys = fields.len() - 2;
        let counts = ["sequence_steps", "sequence_burn_in"].map(|name| Field::new(name, Dtype::Uint32, &[]));
        fields.splice(before_keys..before_keys, counts);
        fields
    }

    pub fn row_bytes(self, table: &TableSpec) -> usize {
        self.fields(table).iter().map(Field::row_bytes).sum()
    }

    /// The most sequences that fit in one reply, leaving room for the labels.
    pub fn max_rows(self, table: &TableSpec) -> usize {
        (MAX_MESSAGE_BYTES - (1 << 20)) / self.row_bytes(table)
    }
}
