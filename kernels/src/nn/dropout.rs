//! Dropout masks as a hash of each unit's position, so that they need no memory and come out the
//! same for any number of threads.

/// The mask of one layer in one pass.
#[derive(Debug, Clone, Copy)]
pub struct Dropout {
    pub(crate) keys: [u32; 2],
    /// A unit whose hash is below this is dropped.
    pub(crate) threshold: u32,
    /// The factor of a unit that is kept, which preserves the mean.
    pub(crate) keep_scale: f32,
}

impl Dropout {
    #[cfg(feature = "cube")]
    pub(crate) const NONE: Self = Self { keys: [0; 2], threshold: 0, keep_scale: 1.0 };

    /// Returns `None` if nothing is dropped.
    pub fn new(rate: f32, seed: Option<u64>, layer: usize) -> Option<Self> {
        let seed = seed.filter(|_| rate > 0.0)?;
        Some(Self {
            keys: [mix((seed as u32).wrapping_add(layer as u32)), (seed >> 32) as u32],
            threshold: (f64::from(rate) * 2f64.powi(32)) as u32,
            keep_scale: 1.0 / (1.0 - rate),
        })
    }

    /// The factor that multiplies the unit at this index of the layer's [M, B, outputs].
    #[inline(always)]
    pub fn factor(&self, unit: usize) -> f32 {
        let hash = mix(mix(unit as u32 ^ self.keys[0]) ^ self.keys[1]);
        if hash < self.threshold { 0.0 } else { self.keep_scale }
    }
}

/// Hashes by two rounds of shift, xor and multiply, with the constants of MurmurHash3's finalizer.
#[inline(always)]
fn mix(bits: u32) -> u32 {
    let bits = (bits ^ bits >> 16).wrapping_mul(0x85eb_ca6b);
    let bits = (bits ^ bits >> 13).wrapping_mul(0xc2b2_ae35);
    bits ^ bits >> 16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_keep_the_mean_and_are_independent_across_seeds_layers_and_units() {
        let mask = |seed, layer, shift: usize| {
            (0..200_000).map(move |unit| Dropout::new(0.25, Some(seed), layer).unwrap().factor(unit + shift))
        };
        let mean = |factors: &mut dyn Iterator<Item = f32>| factors.map(f64::from).sum::<f64>() / 200_000.0;
        assert!((mean(&mut mask(1, 0, 0)) - 1.0).abs() < 0.01);
        for other in [mask(2 << 32, 0, 0), mask(1, 1, 0), mask(1, 0, 1)] {
            assert!((mean(&mut mask(1, 0, 0).zip(other).map(|(a, b)| a * b)) - 1.0).abs() < 0.01);
        }
    }
}
