//! Converting between the actions that are played and those that networks see.
//!
//! Each element of an action is a choice or an amount. Networks see an index from 0 for each branch, and then each
//! amount in [-1, 1]. A branch is one choice or, in a flattened space, every combination of all choices.
//! Environments and replay see an action in the environment's own scale, in a column: the bytes of a batch's actions,
//! end to end.

mod allowed;
mod export;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use covey_proto::{ActionMask, Dtype, Field, Invalid, Schema, require};

use crate::base::ActionKind;

/// A network's memory sees an amount that has no bounds only up to this size.
const MAX_REMEMBERED_AMOUNT: f32 = 5.0;

#[derive(Debug, Clone)]
pub struct ActionSpace {
    field: Field,
    /// The leaves of a Dict or Tuple action.
    parts: Arc<[Field]>,
    choices: Arc<[Choice]>,
    amounts: Arc<[Amount]>,
    /// The number of values of each branch.
    branches: Arc<[usize]>,
    mask: Option<ActionMask>,
}

#[derive(Debug, Clone, Copy)]
struct Choice {
    element: usize,
    first: f64,
    count: usize,
}

#[derive(Debug, Clone, Copy)]
struct Amount {
    element: usize,
    low: f64,
    high: f64,
    /// Whether the environment takes only whole numbers, although networks treat them as continuous.
    is_whole: bool,
}

impl Amount {
    fn is_bounded(self) -> bool {
        self.low as f32 > f32::MIN && (self.high as f32) < f32::MAX
    }

    /// What a network's -1 and 1 stand for. Without bounds, its unit is the environment's.
    fn span(self) -> (f64, f64) {
        let origin = 0f64.clamp(self.low, self.high);
        if self.is_bounded() { (self.low, self.high) } else { (origin - 1.0, origin + 1.0) }
    }

    fn rescale(self, normalized: f32) -> f32 {
        let (from, to) = self.span();
        let amount = (from + (f64::from(normalized) + 1.0) / 2.0 * (to - from)).clamp(self.low, self.high) as f32;
        if self.is_whole { amount.round_ties_even() } else { amount }
    }

    fn normalize(self, amount: f64) -> f32 {
        let (from, to) = self.span();
        if to > from { (2.0 * (amount - from) / (to - from) - 1.0) as f32 } else { 0.0 }
    }
}

impl Choice {
    fn index_of(self, value: f64) -> usize {
        ((value - self.first) as usize).min(self.count - 1)
    }
}

impl ActionSpace {
    /// The space of an action that is one array, and has no mask.
    pub fn new(field: &Field) -> Result<Self, Invalid> {
        Self::of_elements(field, std::iter::repeat_n(field, field.elements()))
    }

    #[doc(hidden)]
    pub fn of(schema: &Schema) -> Result<Self, Invalid> {
        let space = Self::of_elements(schema.action(), schema.action_elements())?;
        Ok(Self { parts: schema.action_parts().into(), mask: schema.mask(), ..space })
    }

    fn of_elements<'a>(field: &Field, parts: impl Iterator<Item = &'a Field>) -> Result<Self, Invalid> {
        let holds = |&bound: &f64| field.dtype.push(bound, &mut Vec::new());
        require!(
            if field.categorical {
                field.low.iter().chain(&field.high).all(holds)
            } else {
                field.dtype == Dtype::Float32
            },
            "actions must be choices that fit their dtype, or float32 amounts"
        );
        let mut choices = Vec::new();
        let mut amounts = Vec::new();
        for (element, part) in parts.enumerate() {
            let (low, high) = field.bounds(element);
            if part.categorical {
                choices.push(Choice { element, first: low, count: field.choices(element) });
            } else {
                let [low, high] = [low.max(f32::MIN.into()), high.min(f32::MAX.into())];
                amounts.push(Amount { element, low, high, is_whole: !part.dtype.is_float() });
            }
        }
        Ok(Self {
            field: field.clone(),
            parts: Arc::default(),
            branches: choices.iter().map(|choice| choice.count).collect(),
            choices: choices.into(),
            amounts: amounts.into(),
            mask: None,
        })
    }

    /// The same space, with every amount rounded to a whole number.
    pub(crate) fn rounded(self) -> Self {
        Self { amounts: self.amounts.iter().map(|&amount| Amount { is_whole: true, ..amount }).collect(), ..self }
    }

    /// The same space with one branch for all choices, the last changing fastest, if that has at most `max` values.
    pub(crate) fn flattened_up_to(self, max: usize) -> Self {
        let combinations = self.combinations();
        if self.choices.len() > 1 && combinations <= max {
            Self { branches: [combinations].into(), ..self }
        } else {
            self
        }
    }

    /// An action that has any amount counts as continuous.
    pub fn kind(&self) -> ActionKind {
        if self.amounts.is_empty() { ActionKind::Discrete } else { ActionKind::Continuous }
    }

    /// The number of values of all branches, plus the number of amounts.
    pub fn size(&self) -> usize {
        self.branches.iter().sum::<usize>() + self.amounts.len()
    }

    pub(crate) fn branches(&self) -> &Arc<[usize]> {
        &self.branches
    }

    pub(crate) fn amounts(&self) -> usize {
        self.amounts.len()
    }

    /// The number of ways to make all choices.
    pub(crate) fn combinations(&self) -> usize {
        self.choices.iter().fold(1, |product, choice| choice.count.saturating_mul(product))
    }

    pub(crate) fn is_mixed(&self) -> bool {
        !self.choices.is_empty() && !self.amounts.is_empty()
    }

    pub(crate) fn is_bounded(&self) -> bool {
        self.amounts.iter().all(|amount| amount.is_bounded())
    }

    fn is_flattened(&self) -> bool {
        self.branches.len() < self.choices.len()
    }

    /// Each choice's index in this one of a flattened space's combinations.
    fn digits(&self, mut combination: usize) -> Vec<usize> {
        let mut digits = vec![0; self.choices.len()];
        for (digit, choice) in digits.iter_mut().zip(self.choices.iter()).rev() {
            *digit = combination % choice.count;
            combination /= choice.count;
        }
        digits
    }

    /// The column of the discrete actions with these indices, one for each branch.
    pub(crate) fn column_of_indices(&self, indices: impl Iterator<Item = usize>) -> Vec<u8> {
        self.column_of_normalized(&indices.map(|index| index as f32).collect::<Vec<_>>())
    }

    /// The column of these actions as networks see them.
    pub(crate) fn column_of_normalized(&self, normalized: &[f32]) -> Vec<u8> {
        let rows = normalized.chunks(self.branches.len() + self.amounts.len());
        let mut column = Vec::with_capacity(rows.len() * self.field.row_bytes());
        let mut values = vec![0.0; self.field.elements()];
        for row in rows {
            let (indices, amounts) = row.split_at(self.branches.len());
            let digits = self.is_flattened().then(|| self.digits(indices[0] as usize));
            for (place, choice) in self.choices.iter().enumerate() {
                let index = digits.as_ref().map_or_else(|| indices[place] as usize, |digits| digits[place]);
                values[choice.element] = choice.first + index as f64;
            }
            for (amount, &normalized) in self.amounts.iter().zip(amounts) {
                values[amount.element] = amount.rescale(normalized).into();
            }
            self.push_row(&values, &mut column);
        }
        column
    }

    fn push_row(&self, values: &[f64], column: &mut Vec<u8>) {
        for &value in values {
            // An amount that is not finite is kept, for the checks on a step to name.
            if !self.field.dtype.push(value, column) {
                column.extend((value as f32).to_le_bytes());
            }
        }
    }

    /// A column's actions as networks see them.
    pub(crate) fn inputs(&self, column: &[u8]) -> Vec<f32> {
        let values = self.field.dtype.to_f64(column);
        let mut inputs = Vec::with_capacity(values.len());
        for row in values.chunks(self.field.elements()) {
            let indices = self.choices.iter().map(|choice| (choice.index_of(row[choice.element]), choice.count));
            if self.is_flattened() {
                inputs.push(indices.fold(0, |combination, (index, count)| combination * count + index) as f32);
            } else {
                inputs.extend(indices.map(|(index, _)| index as f32));
            }
            inputs.extend(self.amounts.iter().map(|amount| amount.normalize(row[amount.element])));
        }
        inputs
    }

    /// The width of one action in [`Self::remembered`].
    pub(crate) fn remembered_width(&self) -> usize {
        self.choices.iter().map(|choice| choice.count).sum::<usize>() + self.amounts.len()
    }

    /// A column's actions as a network's memory sees them: each choice one-hot, and then the amounts.
    pub(crate) fn remembered(&self, column: &[u8]) -> Vec<f32> {
        let mut encoded = Vec::new();
        for row in self.field.dtype.to_f64(column).chunks(self.field.elements()) {
            for choice in self.choices.iter() {
                let chosen = choice.index_of(row[choice.element]);
                encoded.extend((0..choice.count).map(|index| f32::from(index == chosen)));
            }
            let amounts = self.amounts.iter().map(|amount| amount.normalize(row[amount.element]));
            encoded.extend(amounts.map(|amount| amount.clamp(-MAX_REMEMBERED_AMOUNT, MAX_REMEMBERED_AMOUNT)));
        }
        encoded
    }

    /// Puts the `action` that was really played into one memory `state`, which ends with the policy's own.
    /// An empty state stays empty.
    #[doc(hidden)]
    pub fn remember_played(&self, action: &[u8], state: &mut [u8]) {
        if let Some(start) = state.len().checked_sub(4 * self.remembered_width()) {
            state[start..].copy_from_slice(bytemuck::cast_slice(&self.remembered(action)));
        }
    }
}
