//! Actions as a policy chose them, with what replay must know about each choice.

use covey_agents::{ActionSpace, Decision};
use covey_proto::Version;

/// One environment's action, and how it was chosen.
#[derive(Debug, Clone, Default)]
pub struct ChosenAction {
    /// A row of the action column.
    pub action: Vec<u8>,
    /// A row of each extra column.
    pub extras: Vec<Vec<u8>>,
    /// The policy's memory once the action is played. It is empty if the policy has none.
    pub state: Vec<u8>,
    /// The version of the parameters that chose the action. It is all zero if none did.
    pub version: Version,
}

impl ChosenAction {
    /// Cuts a decision into its `batch_size` rows.
    pub fn rows(decision: Decision, batch_size: usize, version: Version) -> impl Iterator<Item = Self> {
        (0..batch_size).map(move |row| {
            let row_of = |column: &Vec<u8>| {
                let row_bytes = column.len() / batch_size;
                column[row * row_bytes..][..row_bytes].to_vec()
            };
            let Decision { actions, extras, states } = &decision;
            Self {
                action: row_of(actions),
                extras: extras.iter().map(row_of).collect(),
                state: row_of(states),
                version,
            }
        })
    }

    /// Plays another action in place of the policy's, whose memory goes on from that one.
    pub fn overrule(&mut self, action: Vec<u8>, space: &ActionSpace) {
        space.remember_played(&action, &mut self.state);
        self.action = action;
        self.version = Version::default();
    }

    pub fn column(rows: &[Self]) -> Vec<u8> {
        rows.iter().map(|chosen| &chosen.action[..]).collect::<Vec<_>>().concat()
    }
}
