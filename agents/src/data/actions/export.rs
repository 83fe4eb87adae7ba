//! The last part of an ONNX model: from a network's outputs to the action that is played.

use covey_proto::{Dtype, Field};

use super::{ActionSpace, Amount, MAX_REMEMBERED_AMOUNT};
use crate::nn::{Array, masked};
use crate::onnx::{Attribute, Value};

impl ActionSpace {
    /// The index of the observation field that is the action mask.
    pub(crate) fn mask_field(&self) -> Option<usize> {
        self.mask.as_ref().map(|mask| mask.field)
    }

    /// Adds the outputs of a model that plays `network` [1, B, A]: a score for each value of each branch, and then each
    /// amount in [-1, 1]. `mask` holds the mask's newest frame, [1, B, any]. Returns [`Self::remembered`].
    pub(crate) fn export<'g>(&self, network: Value<'g>, mask: Option<Value<'g>>) -> impl FnOnce() -> Value<'g> {
        let graph = network.graph;
        let scores = self.size() - self.amounts.len();
        let indices = if scores > 0 { self.export_indices(network.narrow(2, 0, scores), mask) } else { Vec::new() };
        let amounts =
            (scores < self.size()).then(|| self.export_amounts(network.narrow(2, scores, self.amounts.len())));

        let firsts: Vec<i64> = self.choices.iter().map(|choice| choice.first as i64).collect();
        let choices = (scores > 0).then(|| graph.concat(&indices, 2) + graph.ints(&firsts));
        let mut rests = [amounts, choices].map(|values| values.map(|values| (values, 0)));
        let parts = if self.parts.is_empty() { std::slice::from_ref(&self.field) } else { &self.parts };
        for part @ Field { name, dtype, shape, .. } in parts {
            let (values, start) = rests[usize::from(part.categorical)].as_mut().expect("the part has elements");
            let batched_shape: Vec<i64> = std::iter::once(-1).chain(shape.iter().map(|&side| side as i64)).collect();
            let output = values.narrow(2, *start, part.elements()).reshape(&batched_shape);
            graph.output(output.cast(*dtype), name, *dtype, shape);
            *start += part.elements();
        }
        move || self.export_remembered(&indices, amounts)
    }

    /// Each choice's index, [1, B, 1].
    fn export_indices<'g>(&self, mut scores: Value<'g>, mask: Option<Value<'g>>) -> Vec<Value<'g>> {
        let graph = scores.graph;
        if let Some(mask) = mask {
            let is_forbidden = mask.apply("Equal", &[graph.floats(&[0.0], &[])]).cast(Dtype::Float32);
            scores = masked(scores, self.export_allowed(is_forbidden.complement()));
        }
        if self.is_flattened() {
            let combination = scores.argmax(2);
            let digit = |place: usize| {
                let table: Vec<i64> = (0..self.combinations()).map(|index| self.digits(index)[place] as i64).collect();
                graph.ints(&table).apply("Gather", &[combination])
            };
            return (0..self.choices.len()).map(digit).collect();
        }
        let mut end = 0;
        let best = |&count: &usize| {
            end += count;
            scores.narrow(2, end - count, count).argmax(2)
        };
        self.branches.iter().map(best).collect()
    }

    /// [`Self::allowed`], from the mask's own entries.
    fn export_allowed<'g>(&self, entries: Value<'g>) -> Value<'g> {
        if !self.is_flattened() {
            return entries;
        }
        let graph = entries.graph;
        let combinations = self.mask_entries();
        let allowed_by = |place: usize| {
            let needed: Vec<i64> = combinations.iter().map(|entries| entries[place] as i64).collect();
            graph.node("Gather", &[entries, graph.ints(&needed)], vec![Attribute::int("axis", 2)])
        };
        (1..self.choices.len()).map(allowed_by).fold(allowed_by(0), |all, allowed| all * allowed)
    }

    fn export_amounts<'g>(&self, normalized: Value<'g>) -> Value<'g> {
        let [center, radius] = self.center_and_radius(normalized);
        let [low, high] =
            [|amount: Amount| amount.low, |amount: Amount| amount.high].map(|bound| self.each(normalized, bound));
        let amounts = (normalized * radius + center).clamp(low, high);
        if !self.amounts.iter().any(|amount| amount.is_whole) {
            return amounts;
        }
        let is_whole = self.each(normalized, |amount| f64::from(amount.is_whole)).cast(Dtype::Bool);
        is_whole.apply("Where", &[amounts.apply("Round", &[]), amounts])
    }

    fn export_remembered<'g>(&self, indices: &[Value<'g>], amounts: Option<Value<'g>>) -> Value<'g> {
        let mut parts = Vec::new();
        for (index, choice) in indices.iter().zip(self.choices.iter()) {
            let all: Vec<i64> = (0..choice.count as i64).collect();
            parts.push(index.apply("Equal", &[index.graph.ints(&all)]).cast(Dtype::Float32));
        }
        if let Some(amounts) = amounts {
            let [center, radius] = self.center_and_radius(amounts);
            let normalized = (amounts - center) / radius.clip(f32::MIN_POSITIVE, f32::MAX);
            parts.push(normalized.clip(-MAX_REMEMBERED_AMOUNT, MAX_REMEMBERED_AMOUNT));
        }
        Array::cat(parts, 2)
    }

    fn center_and_radius<'g>(&self, beside: Value<'g>) -> [Value<'g>; 2] {
        let center = |amount: Amount| (amount.span().1 + amount.span().0) / 2.0;
        let radius = |amount: Amount| (amount.span().1 - amount.span().0) / 2.0;
        [self.each(beside, center), self.each(beside, radius)]
    }

    /// A constant with a number for each amount, in the graph of `beside`.
    fn each<'g>(&self, beside: Value<'g>, number: impl Fn(Amount) -> f64) -> Value<'g> {
        beside.constant(&self.amounts.iter().map(|&amount| number(amount) as f32).collect::<Vec<_>>())
    }
}
