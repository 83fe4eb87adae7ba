//! Taking all of an agent's state for a checkpoint, and putting it back.

use covey_proto::Invalid;

use super::Agent;
use crate::nn::{AgentState, Archive};

impl AgentState {
    pub fn of(agent: &mut dyn Agent) -> Result<Self, Invalid> {
        let mut state = Self::default();
        agent.exchange(&mut Archive::Saving(&mut state))?;
        Ok(state)
    }

    pub fn restore(&self, agent: &mut dyn Agent) -> Result<(), Invalid> {
        agent.exchange(&mut Archive::Restoring(self))
    }
}
