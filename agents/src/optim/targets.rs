//! Lagging copies of a network to bootstrap from, of which copy j moves every j periods.
//!
//! Taking the least value of several is from "Successively Pruned Q-Learning: Using Self Q-function
//! to Reduce the Overestimation" (Xue, Zhang and Dong).

use burn::tensor::Tensor;
use covey_proto::Invalid;

use crate::base::settings::TargetSettings;
use crate::nn::{Network, StateVisitor};

pub struct Targets<N> {
    pub copies: Vec<N>,
    pub settings: TargetSettings,
}

impl<N: Network> Targets<N> {
    pub fn new(online: &N, settings: TargetSettings) -> Self {
        Self { copies: vec![online.clone(); if settings.every_updates > 0 { settings.copies } else { 0 }], settings }
    }

    /// The optimizer moves this one, in its own pass over the weights.
    pub fn first_if_due(&mut self, steps: u64) -> Option<&mut N> {
        self.copies.first_mut().filter(|_| steps.is_multiple_of(self.settings.every_updates))
    }

    /// What a chain's second copy follows: the first, before it moves.
    pub fn first_if_chained(&self) -> Option<N> {
        self.copies.first().filter(|_| self.settings.chained && self.copies.len() > 1).cloned()
    }

    pub fn move_older(&mut self, steps: u64, online: &N, previous_first: Option<N>) {
        let TargetSettings { polyak, every_updates, .. } = self.settings;
        for index in (1..self.copies.len())
            .rev()
            .filter(|&index| steps.is_multiple_of(every_updates.saturating_mul(index as u64 + 1)))
        {
            let mut source = match &previous_first {
                None => online.clone(),
                Some(first) if index == 1 => first.clone(),
                Some(_) => self.copies[index - 1].clone(),
            };
            for (copy, source) in self.copies[index].blocks().into_iter().zip(source.blocks()) {
                copy.values.inplace(|old| old * (1.0 - polyak) + source.values.clone() * polyak);
            }
        }
    }

    pub fn visit_state(&mut self, name: &str, visitor: &mut StateVisitor<'_>) -> Result<(), Invalid> {
        let names =
            std::iter::once(format!("{name}.target")).chain((2..).map(|number| format!("{name}.target{number}")));
        self.copies.iter_mut().zip(names).try_for_each(|(copy, name)| visitor.network(&name, copy))
    }
}

/// The least of the copies' values of one and the same action.
pub fn min_over_targets<const D: usize>(values: impl Iterator<Item = Tensor<D>>) -> Tensor<D> {
    values.reduce(Tensor::min_pair).expect("there is always a network to bootstrap from")
}
