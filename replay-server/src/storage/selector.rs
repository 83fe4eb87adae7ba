//! Which slots can be sampled, and how likely each is.
//!
//! A slot is drawn in proportion to its *mass*: its priority to the power of the table's exponent, or 1 in a uniform
//! table. A *channel* is one set of priorities for the same slots.

use rand::{Rng, RngExt};

use super::Slot;
use super::sum_tree::SumTree;

/// This is added to every priority, so that a row with no TD error can still be drawn.
const PRIORITY_FLOOR: f32 = 1e-6;
/// A uniform draw guesses at a sampleable slot this many times, before it counts one out instead.
const MAX_GUESSES: usize = 64;

pub struct Selector {
    /// A bit for each slot.
    sampleable: Vec<u64>,
    count: usize,
    /// A uniform table has no channels.
    channels: Vec<Channel>,
}

struct Channel {
    tree: SumTree,
    exponent: f32,
    /// The mass of the largest priority seen, which new rows get.
    entry_mass: f32,
}

impl Channel {
    fn mass_of(&self, priority: f32) -> f32 {
        (priority + PRIORITY_FLOOR).powf(self.exponent)
    }
}

impl Selector {
    pub fn new(kind: covey_proto::Selector, capacity: usize) -> Self {
        let channels = match kind {
            covey_proto::Selector::Uniform | covey_proto::Selector::Rollouts => Vec::new(),
            covey_proto::Selector::Prioritized { channels, exponent } => (0..channels)
                .map(|_| Channel { tree: SumTree::new(capacity), exponent: exponent as f32, entry_mass: 1.0 })
                .collect(),
        };
        Self { sampleable: Vec::new(), count: 0, channels }
    }

    pub fn sampleable(&self) -> usize {
        self.count
    }

    /// The total mass of each channel.
    pub fn mass(&self) -> Vec<f64> {
        if self.channels.is_empty() {
            return vec![self.count as f64];
        }
        self.channels.iter().map(|channel| channel.tree.total()).collect()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.sampleable.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    pub fn insert(&mut self, slot: Slot) {
        if self.contains(slot) {
            return;
        }
        let word = slot as usize / 64;
        self.sampleable.resize(self.sampleable.len().max(word + 1), 0);
        self.sampleable[word] |= 1 << (slot % 64);
        self.count += 1;
        for channel in &mut self.channels {
            channel.tree.set(slot as usize, channel.entry_mass);
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        if !self.contains(slot) {
            return;
        }
        self.sampleable[slot as usize / 64] &= !(1 << (slot % 64));
        self.count -= 1;
        for channel in &mut self.channels {
            channel.tree.set(slot as usize, 0.0);
        }
    }

    pub fn set_priority(&mut self, channel: usize, slot: Slot, priority: f32) {
        if self.contains(slot) {
            let channel = &mut self.channels[channel];
            channel.tree.set(slot as usize, channel.mass_of(priority));
        }
    }

    /// For each channel, the mass of new rows and that of every slot.
    pub fn masses(&self) -> (Vec<f32>, Vec<Vec<f32>>) {
        self.channels.iter().map(|channel| (channel.entry_mass, channel.tree.leaves().to_vec())).unzip()
    }

    /// The inverse of [`Self::masses`] for one channel. Slots that `is_known` turns down count as new.
    pub fn restore(&mut self, channel: usize, entry_mass: f32, masses: &[f32], is_known: impl Fn(Slot) -> bool) {
        let is_sound = |mass: &f32| *mass > 0.0 && mass.is_finite();
        let slots: Vec<Slot> = (0..64 * self.sampleable.len() as Slot).filter(|&slot| self.contains(slot)).collect();
        let Some(channel) = self.channels.get_mut(channel) else { return };
        if !is_sound(&entry_mass) {
            return;
        }
        channel.entry_mass = entry_mass;
        for slot in slots {
            let saved = masses.get(slot as usize).copied().filter(|mass| is_sound(mass) && is_known(slot));
            channel.tree.set(slot as usize, saved.unwrap_or(entry_mass));
        }
    }

    /// Makes new rows enter with at least this priority.
    pub fn raise_max_priority(&mut self, channel: usize, priority: f32) {
        let channel = &mut self.channels[channel];
        channel.entry_mass = channel.entry_mass.max(channel.mass_of(priority));
    }

    /// Draws a slot, and gives its mass too. At least one slot must be sampleable.
    pub fn draw(&self, channel: usize, random: &mut impl Rng) -> (Slot, f32) {
        if let Some(Channel { tree, .. }) = self.channels.get(channel) {
            let (slot, mass) = tree.find(random.random::<f64>() * tree.total());
            return (slot as Slot, mass);
        }
        let slots = 64 * self.sampleable.len() as Slot;
        for _ in 0..MAX_GUESSES {
            let slot = random.random_range(0..slots);
            if self.contains(slot) {
                return (slot, 1.0);
            }
        }
        (self.nth_sampleable(random.random_range(0..self.count)), 1.0)
    }

    fn nth_sampleable(&self, mut rank: usize) -> Slot {
        for (index, &word) in self.sampleable.iter().enumerate() {
            if let Some(rest) = rank.checked_sub(word.count_ones() as usize) {
                rank = rest;
            } else {
                let without_lower = (0..rank).fold(word, |word, _| word & (word - 1));
                return 64 * index as Slot + without_lower.trailing_zeros();
            }
        }
        unreachable!("the rank is below the count of set bits")
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn a_few_sampleable_slots_among_many_are_drawn_evenly() {
        let slots = [3, 40, 99_999];
        let mut selector = Selector::new(covey_proto::Selector::Uniform, 100_000);
        slots.into_iter().for_each(|slot| selector.insert(slot));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
        let drawn: Vec<_> = (0..3000).map(|_| selector.draw(0, &mut random).0).collect();
        let counts = slots.map(|slot| drawn.iter().filter(|&&other| other == slot).count());
        assert_eq!(counts.iter().sum::<usize>(), 3000);
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
    }
}
