//! Drawing an index in proportion to its mass.

/// Sixteen leaves fill a cache line.
const FAN_OUT: usize = 16;

/// Each sum is recomputed from its children, never adjusted, so rounding errors do not build up.
pub struct SumTree {
    leaves: Vec<[f32; FAN_OUT]>,
    /// The sums, from just above the leaves to the root, whose one group holds the total first.
    levels: Vec<Vec<[f64; FAN_OUT]>>,
}

impl SumTree {
    pub fn new(capacity: usize) -> Self {
        let depth = (capacity.max(2) - 1).ilog(FAN_OUT) + 1;
        Self { leaves: Vec::new(), levels: vec![Vec::new(); depth as usize] }
    }

    pub fn total(&self) -> f64 {
        self.levels.last().and_then(|root| root.first()).map_or(0.0, |group| group[0])
    }

    pub fn leaves(&self) -> &[f32] {
        self.leaves.as_flattened()
    }

    pub fn set(&mut self, mut index: usize, mass: f32) {
        let mut sum = set_and_sum(&mut self.leaves, index, mass);
        for level in &mut self.levels {
            index /= FAN_OUT;
            sum = set_and_sum(level, index, sum);
        }
    }

    /// The index whose share of `0..total` holds `point`, and its mass. The total is positive.
    pub fn find(&self, mut point: f64) -> (usize, f32) {
        let mut group = 0;
        for level in self.levels.iter().rev().skip(1) {
            group = group * FAN_OUT + choose_child(&level[group], &mut point);
        }
        let leaf = choose_child(&self.leaves[group], &mut point);
        (group * FAN_OUT + leaf, self.leaves[group][leaf])
    }
}

/// Sets one value, and gives the sum of its group.
fn set_and_sum<T: Copy + Default + Into<f64>>(groups: &mut Vec<[T; FAN_OUT]>, index: usize, value: T) -> f64 {
    if groups.len() <= index / FAN_OUT {
        groups.resize(index / FAN_OUT + 1, [T::default(); FAN_OUT]);
    }
    let group = &mut groups[index / FAN_OUT];
    group[index % FAN_OUT] = value;
    // Four sums run side by side, since one chain of sixteen additions is four times as slow.
    let quarters: [f64; 4] = std::array::from_fn(|lane| (0..4).map(|part| group[4 * part + lane].into()).sum());
    (quarters[0] + quarters[1]) + (quarters[2] + quarters[3])
}

/// The child that holds `point`, which becomes relative to it. It is never one of mass 0, even if
/// rounding has pushed the point past the end.
fn choose_child<T: Copy + Into<f64>>(group: &[T; FAN_OUT], point: &mut f64) -> usize {
    let mut chosen = 0;
    for (child, mass) in group.iter().map(|&mass| mass.into()).enumerate().filter(|&(_, mass)| mass > 0.0) {
        chosen = child;
        if *point < mass {
            return child;
        }
        *point -= mass;
    }
    *point = f64::INFINITY;
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_index_owns_a_stretch_as_long_as_its_mass() {
        for capacity in [1, 2, 16, 17, 256, 257, 5000] {
            let mass = |index: usize| ((index + 1) % 3) as f32;
            let mut tree = SumTree::new(capacity);
            (0..capacity).for_each(|index| tree.set(index, mass(index)));
            let mut start = 0.0;
            for index in (0..capacity).filter(|&index| mass(index) > 0.0) {
                assert_eq!(tree.find(start), (index, mass(index)));
                start += f64::from(mass(index));
                assert_eq!(tree.find(start - 0.01).0, index);
            }
            assert_eq!(tree.total(), start);
        }
    }

    #[test]
    fn a_point_past_the_end_finds_the_last_index_with_mass() {
        let mut tree = SumTree::new(1000);
        [(3, 1.0), (700, 1.0), (702, 1.0), (900, 0.0)].into_iter().for_each(|(index, mass)| tree.set(index, mass));
        assert_eq!(tree.find(3.0).0, 702);
    }

    #[test]
    fn a_huge_mass_leaves_no_trace_once_replaced() {
        let mut tree = SumTree::new(1000);
        tree.set(1, 1e-6);
        tree.set(500, 1e30);
        tree.set(500, 0.0);
        assert_eq!(tree.total(), f64::from(1e-6f32));
    }
}
