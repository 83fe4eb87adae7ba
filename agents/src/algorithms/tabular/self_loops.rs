//! The largest safe relaxation, w = 1 / (1 - γ min P(s | s, a)), estimated by counting the steps that stay in a state.

use covey_proto::Invalid;

use crate::nn::StateVisitor;

pub struct SelfLoops {
    /// For each state and action, the steps taken.
    visits: Vec<f32>,
    /// For each state and action, the steps that stayed in the state.
    loops: Vec<f32>,
    steps: u64,
    /// The estimate of w.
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
        let visited = self.loops.iter().zip(&self.visits).filter(|(_, visits)| **visits > 0.0);
        let min_probability = visited.map(|(loops, visits)| loops / visits).fold(1.0, f32::min);
        let step_size = 100.0 / (self.steps as f64 + 100.0);
        self.approach(min_probability.into(), gamma, step_size);
        self.steps += 1;
    }

    /// Moves the estimate towards the w that `min_probability` implies.
    pub fn approach(&mut self, min_probability: f64, gamma: f64, step_size: f64) {
        self.factor += step_size * ((1.0 - gamma * min_probability).recip() - self.factor);
    }

    pub fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let Self { visits, loops, steps, factor } = self;
        visitor.floats("self_loops.visits", visits)?;
        visitor.floats("self_loops.loops", loops)?;
        visitor.value("self_loops.steps", steps)?;
        visitor.value("self_loops.factor", factor)
    }
}
