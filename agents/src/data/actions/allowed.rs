//! Which actions an observation's mask allows, and random ones among them.

use super::ActionSpace;
use crate::base::Random;

impl ActionSpace {
    /// A column of `count` uniformly random actions, whatever any mask says.
    pub fn random(&self, count: usize, random: &mut Random) -> Vec<u8> {
        (0..count).flat_map(|_| self.draw(None, random)).collect()
    }

    /// A uniformly random action among those that one `observation` allows. Its frames may be stacked.
    #[doc(hidden)]
    pub fn random_allowed(&self, observation: &[impl AsRef<[u8]>], random: &mut Random) -> Vec<u8> {
        let allowed = self.mask.as_ref().map(|mask| mask.allowed(observation[mask.field].as_ref()));
        self.draw(allowed.as_deref(), random)
    }

    #[doc(hidden)]
    pub fn allows(&self, observation: &[impl AsRef<[u8]>], action: &[u8]) -> bool {
        self.mask.as_ref().is_none_or(|mask| mask.check_played(observation[mask.field].as_ref(), action).is_ok())
    }

    fn draw(&self, mut allowed: Option<&[bool]>, random: &mut Random) -> Vec<u8> {
        let mut values = vec![0.0; self.field.elements()];
        for choice in self.choices.iter() {
            let index = match allowed.as_mut().and_then(|rest| rest.split_off(..choice.count)) {
                Some(own) => random.among(own.iter().copied()),
                None => random.below(choice.count),
            };
            values[choice.element] = choice.first + index as f64;
        }
        for amount in self.amounts.iter() {
            values[amount.element] = amount.rescale(random.uniform(-1.0, 1.0) as f32).into();
        }
        let mut row = Vec::new();
        self.push_row(&values, &mut row);
        row
    }

    /// For each observation of a batch, 1 for each allowed value of each branch and 0 for each forbidden one.
    pub(crate) fn allowed(&self, columns: &[impl AsRef<[u8]>], batch_size: usize) -> Option<Vec<f32>> {
        let mask = self.mask.as_ref()?;
        let column = columns[mask.field].as_ref();
        let entries_of_combinations = self.is_flattened().then(|| self.mask_entries());
        let mut flags = Vec::with_capacity(batch_size * self.size());
        for frames in column.chunks(column.len() / batch_size) {
            let allowed = mask.allowed(frames);
            match &entries_of_combinations {
                Some(combinations) => {
                    let is_allowed = |entries: &Vec<usize>| entries.iter().all(|&entry| allowed[entry]);
                    flags.extend(combinations.iter().map(is_allowed).map(f32::from));
                }
                None => flags.extend(allowed.into_iter().map(f32::from)),
            }
        }
        Some(flags)
    }

    /// For each combination of a flattened space, the entry of the mask that each of its choices needs.
    pub(super) fn mask_entries(&self) -> Vec<Vec<usize>> {
        let entries = |combination| {
            let mut start = 0;
            let mut entries = self.digits(combination);
            for (entry, choice) in entries.iter_mut().zip(self.choices.iter()) {
                *entry += start;
                start += choice.count;
            }
            entries
        };
        (0..self.combinations()).map(entries).collect()
    }
}
