//! Taking all of an agent's state for a checkpoint, and putting it back.

use covey_proto::Invalid;

use super::Agent;
use crate::nn::{AgentState, StateVisitor};

impl AgentState {
    pub fn of(agent: &mut dyn Agent) -> Result<Self, Invalid> {
        let mut state = Self::default();
        agent.exchange(&mut StateVisitor::Saving(&mut state))?;
        Ok(state)
    }

    pub fn restore(&self, agent: &mut dyn Agent) -> Result<(), Invalid> {
        agent.exchange(&mut StateVisitor::Restoring(self))
    }
}
