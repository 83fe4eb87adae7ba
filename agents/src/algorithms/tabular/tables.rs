//! Tables of action values, and one step of learning under each rule.
//!
//! A history of each cell gives pruned Q-learning, and any rule may be relaxed.

use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::Settings;
use super::policy::{epsilon_greedy, mask};
use super::self_loops::SelfLoops;
use crate::base::Random;
use crate::base::settings::{SharedSettings, not_negative, read_settings, unit_interval};
use crate::nn::StateVisitor;
use crate::value::relaxation::relax;

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct TableSettings {
    rule: Rule,
    members: usize,
    keep: usize,
    history: usize,
    initial_spread: f32,
    step_offset: f32,
    step_exponent: f32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Rule {
    Single,
    Double,
    KeepLowest,
}

impl TableSettings {
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { members, keep, history, .. } = *self;
        require!((1..=256).contains(&members), "tables.members is {members}; it must be 1 to 256");
        require!(
            (1..=members).contains(&keep),
            "tables.keep is {keep}; it must be 1 to {members}, the number of members"
        );
        require!((1..=64).contains(&history), "tables.history is {history}; it must be 1 to 64");
        not_negative("tables.initial_spread", self.initial_spread)?;
        not_negative("tables.step_offset", self.step_offset)?;
        unit_interval("tables.step_exponent", self.step_exponent)
    }

    /// The number of values that are kept for each state and action.
    pub fn depth(&self) -> usize {
        self.tables() * self.history
    }

    fn tables(&self) -> usize {
        match self.rule {
            Rule::Single => 1,
            Rule::Double => 2,
            Rule::KeepLowest => self.members,
        }
    }
}

/// One transition, with its states and its action as indices.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub state: usize,
    pub action: usize,
    pub reward: f64,
    /// Gamma, or 0 after a terminal state.
    pub discount: f64,
    pub next_state: usize,
}

/// The action values that a tabular method learns.
pub struct Tables {
    settings: TableSettings,
    first_step_size: f64,
    gamma: f64,
    actions: usize,
    cells: usize,
    /// Each cell's value now, then one write ago, and so on, [tables, cells, history].
    pub(super) values: Vec<f32>,
    /// How often each cell has been written, [tables, cells].
    writes: Vec<f32>,
    fixed_relaxation: f64,
    /// The estimate that takes the place of `fixed_relaxation`, if the relaxation is estimated.
    self_loops: Option<SelfLoops>,
}

impl Tables {
    /// Makes tables from a tabular run's resolved settings, for learning from steps as they come, with no replay.
    /// `size` is the number of states and then of actions.
    pub fn new(settings: &toml::Table, size: (usize, usize), random: &mut Random) -> Result<Self, Invalid> {
        let (states, actions) = size;
        Ok(Self::from_settings(&read_settings(settings)?, &read_settings(settings)?, states, actions, random))
    }

    pub(super) fn from_settings(
        shared: &SharedSettings,
        family: &Settings,
        states: usize,
        actions: usize,
        random: &mut Random,
    ) -> Self {
        let settings = family.tables;
        let cells = states * actions;
        let spread = f64::from(settings.initial_spread);
        let initial = |_| vec![random.uniform(-spread, spread) as f32; settings.history];
        Self {
            settings,
            first_step_size: shared.learning_rate.into(),
            gamma: shared.gamma,
            actions,
            cells,
            values: (0..settings.tables() * cells).flat_map(initial).collect(),
            writes: vec![0.0; settings.tables() * cells],
            fixed_relaxation: family.relaxation.0.unwrap_or(1.0),
            self_loops: family.relaxation.0.is_none().then(|| SelfLoops::new(cells)),
        }
    }

    /// Moves the step's cell towards its TD target, by `share` of the usual step size. Returns the cell's value from
    /// before that, and the target.
    pub fn learn(&mut self, step: &Step, share: f64, random: &mut Random) -> (f64, f64) {
        self.learn_masked(step, [&[], &[]], share, random)
    }

    /// Does [`Self::learn`], given what the state and the next state each allow. An empty mask allows all.
    pub(super) fn learn_masked(
        &mut self,
        step: &Step,
        allowed: [&[f32]; 2],
        share: f64,
        random: &mut Random,
    ) -> (f64, f64) {
        let rule = self.settings.rule;
        let table = if rule == Rule::Double { random.below(2) } else { 0 };
        let target = self.td_target(table, step, allowed, random);
        let q = self.history(table, step.state, step.action)[0];
        let written = if rule == Rule::KeepLowest { 0..self.settings.tables() } else { table..table + 1 };
        for table in written {
            self.write(table, step, target, share);
        }
        (q.into(), target)
    }

    /// Notes a real step, once, if the relaxation is being estimated.
    pub fn count(&mut self, step: &Step) {
        if let Some(self_loops) = &mut self.self_loops {
            let is_loop = step.next_state == step.state && step.discount > 0.0;
            self_loops.count(step.state * self.actions + step.action, is_loop, self.gamma);
        }
    }

    pub fn relaxation(&self) -> f64 {
        self.self_loops.as_ref().map_or(self.fixed_relaxation, |self_loops| self_loops.factor)
    }

    /// An epsilon-greedy action on the tables' mean.
    pub fn explore(&self, state: usize, epsilon: f64, random: &mut Random) -> usize {
        let q: Vec<f32> = (0..self.actions).map(|action| self.mean(state, action)).collect();
        epsilon_greedy(&q, epsilon, random)
    }

    /// The best value of the tables' mean.
    pub fn value(&self, state: usize) -> f64 {
        (0..self.actions).map(|action| self.mean(state, action)).fold(f32::NEG_INFINITY, f32::max).into()
    }

    /// The tables' mean, [cells].
    pub(super) fn means(&self) -> Vec<f32> {
        (0..self.cells).map(|cell| self.mean(cell / self.actions, cell % self.actions)).collect()
    }

    /// Each table's newest values, [tables, cells].
    pub(super) fn current(&self) -> Vec<Vec<f32>> {
        let history = self.settings.history;
        self.values.chunks(self.cells * history).map(|table| table.iter().step_by(history).copied().collect()).collect()
    }

    pub(super) fn visit_state(&mut self, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        visitor.floats("tables.values", &mut self.values)?;
        visitor.floats("tables.writes", &mut self.writes)?;
        if let Some(self_loops) = &mut self.self_loops {
            self_loops.visit_state(visitor)?;
        }
        Ok(())
    }

    fn td_target(&self, table: usize, step: &Step, allowed: [&[f32]; 2], random: &mut Random) -> f64 {
        let target = step.reward + step.discount * self.state_value(table, step.next_state, allowed[1], random);
        if self.relaxation() == 1.0 {
            return target;
        }
        relax(target, self.state_value(table, step.state, allowed[0], random), self.relaxation())
    }

    /// V(s) for a target of `table`. That table selects the action, which is worth the least of its last few values.
    fn state_value(&self, table: usize, state: usize, allowed: &[f32], random: &mut Random) -> f64 {
        let mut q: Vec<f32> = (0..self.actions).map(|action| self.action_value(table, state, action, 0)).collect();
        mask(&mut q, allowed);
        let greedy = epsilon_greedy(&q, 0.0, random);
        let evaluating_table = if self.settings.rule == Rule::Double { 1 - table } else { table };
        let recent_values =
            (0..self.settings.history).map(|age| self.action_value(evaluating_table, state, greedy, age));
        recent_values.fold(f32::INFINITY, f32::min).into()
    }

    /// Q(s, a) as it was `age` writes ago. When the lowest are kept, it is their mean, whatever the `table`.
    fn action_value(&self, table: usize, state: usize, action: usize, age: usize) -> f32 {
        let TableSettings { rule, members, keep, .. } = self.settings;
        if rule != Rule::KeepLowest {
            return self.history(table, state, action)[age];
        }
        let mut values: Vec<f32> = (0..members).map(|member| self.history(member, state, action)[age]).collect();
        values.sort_by(f32::total_cmp);
        values[..keep].iter().sum::<f32>() / keep as f32
    }

    /// Moves the step's cell of one `table` towards the `target`, and keeps its old value in the history.
    fn write(&mut self, table: usize, step: &Step, target: f64, share: f64) {
        let TableSettings { history, step_offset, step_exponent, .. } = self.settings;
        let index = table * self.cells + step.state * self.actions + step.action;
        self.writes[index] += 1.0;
        let decay = f64::from((1.0 + step_offset) / (self.writes[index] + step_offset)).powf(step_exponent.into());
        let step_size = share * self.first_step_size * decay;
        let values = &mut self.values[index * history..][..history];
        let q = f64::from(values[0]);
        values.rotate_right(1);
        values[0] = (q + step_size * (target - q)) as f32;
    }

    fn history(&self, table: usize, state: usize, action: usize) -> &[f32] {
        let history = self.settings.history;
        &self.values[(table * self.cells + state * self.actions + action) * history..][..history]
    }

    fn mean(&self, state: usize, action: usize) -> f32 {
        let count = self.settings.tables();
        (0..count).map(|table| self.history(table, state, action)[0]).sum::<f32>() / count as f32
    }
}
