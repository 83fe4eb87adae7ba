//! The largest safe relaxation, 1 / (1 - gamma * the least chance of staying in a state), estimated by counting.

use covey_proto::Invalid;

use crate::nn::StateVisitor;

pub struct SelfLoops {
    /// For each state and action.
    visits: Vec<f32>,
    loops: Vec<f32>,
    steps: u64,
    pub factor: f64,
}

impl SelfLoops {
    pub fn new(cells: usize) -> Self {
        Self { visits: vec![0.0; cells], loops: vec![0.0; cells], steps: 0, factor: 1.0 }
    }

    /// One pair that never loops drives the factor to 1, as it must.
    pub fn count(&mut self, cell: usize, is_loop: bool, gamma: f64) {
        self.visits[cell] += 1.0;
        self.loops[cell] += f32::from(is_loop);
        let chances = self
            .loops
            .iter()
            .zip(&self.visits)
            .filter(|(_, visits)| **visits > 0.0)
            .map(|(loops, visits)| loops / visits);
        self.approach(chances.fold(1.0, f32::min).into(), gamma, 100.0 / (self.steps as f64 + 100.0));
        self.steps += 1;
    }

    pub fn approach(&mut self, least_chance: f64, gamma: f64, step_size: f64) {
        self.factor += step_size * ((1.0 - gamma * least_chance).recip() - self.factor);
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { visits, loops, steps, factor } = self;
        visitor.floats("self_loops.visits", visits)?;
        visitor.floats("self_loops.loops", loops)?;
        visitor.value("self_loops.steps", steps)?;
        visitor.value("self_loops.factor", factor)
    }
}
