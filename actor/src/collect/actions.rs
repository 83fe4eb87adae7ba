//! Actions as a policy chose them, with what replay must know about each choice.

use covey_proto::Version;

/// One environment's action, and how it was chosen.
#[derive(Debug, Clone, Default)]
pub struct ChosenAction {
    /// A row of the action column.
    pub action: Vec<u8>,
    /// A row of each extra column.
    pub extras: Vec<Vec<u8>>,
    /// The version of the parameters that chose the action. It is all zero if none did.
    pub version: Version,
}

/// The actions of several environments, in columns.
pub struct ActionBatch {
    pub actions: Vec<u8>,
    pub extras: Vec<Vec<u8>>,
    pub batch_size: usize,
    pub version: Version,
}

impl ActionBatch {
    pub fn row(&self, row: usize) -> ChosenAction {
        let row_of = |column: &Vec<u8>| {
            let row_bytes = column.len() / self.batch_size;
            column[row * row_bytes..][..row_bytes].to_vec()
        };
        ChosenAction {
            action: row_of(&self.actions),
            extras: self.extras.iter().map(row_of).collect(),
            version: self.version,
        }
    }
}
