//! Named weights, and their form on the wire and on disk: a safetensors file.

use std::collections::{BTreeMap, HashMap};

use covey_proto::{Dtype, Invalid, require};
use safetensors::SafeTensors;
use safetensors::tensor::TensorView;

/// The one metadata key. Several would be written in a random order.
const HEADER_KEY: &str = "covey";

/// Named tensors on the host.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Snapshot {
    /// Each tensor's shape and values, by name.
    pub tensors: BTreeMap<String, (Vec<usize>, Vec<f32>)>,
    /// Free text that travels with the weights.
    pub header: String,
}

/// Weights that are still on the device. Another thread can read them while training goes on.
pub type LazyWeights = Box<dyn FnOnce() -> Snapshot + Send>;

impl Snapshot {
    /// Refuses weights that are not finite, so that none is ever published or saved.
    pub fn encode(&self) -> Result<Vec<u8>, Invalid> {
        const { assert!(cfg!(target_endian = "little"), "safetensors files are little-endian") };
        self.check_finite()?;
        let unwritable = |error| Invalid(format!("the weights cannot be written: {error}"));
        let mut views = Vec::with_capacity(self.tensors.len());
        for (name, (shape, values)) in &self.tensors {
            let view = TensorView::new(safetensors::Dtype::F32, shape.clone(), bytemuck::cast_slice(values));
            views.push((name, view.map_err(unwritable)?));
        }
        let metadata = HashMap::from([(HEADER_KEY.to_owned(), self.header.clone())]);
        safetensors::serialize(views, Some(metadata)).map_err(unwritable)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Invalid> {
        let damaged = |error| Invalid(format!("not a whole safetensors file: {error}"));
        let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let header = metadata.metadata().as_ref().and_then(|keys| keys.get(HEADER_KEY)).cloned();
        let mut snapshot = Self { header: header.unwrap_or_default(), ..Self::default() };
        for (name, view) in SafeTensors::deserialize(bytes).map_err(damaged)?.iter() {
            require!(view.dtype() == safetensors::Dtype::F32, "tensor {name:?} is {}; expected F32", view.dtype());
            snapshot.tensors.insert(name.to_owned(), (view.shape().to_vec(), Dtype::Float32.to_f32(view.data())));
        }
        snapshot.check_finite()?;
        Ok(snapshot)
    }

    pub fn check_finite(&self) -> Result<(), Invalid> {
        for (name, (_, values)) in &self.tensors {
            // Unlike `all`, this fold has no early exit, so the compiler can vectorize it.
            let is_finite = values.iter().fold(true, |all, x| all & x.is_finite());
            require!(is_finite, "the weights {name:?} are not finite");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(values: Vec<f32>) -> Snapshot {
        Snapshot { tensors: [("w".into(), (vec![1, values.len()], values))].into(), header: "hello".into() }
    }

    #[test]
    fn a_snapshot_survives_encoding_but_not_truncation() {
        let bytes = holding(vec![1.0, -2.5]).encode().unwrap();
        assert_eq!(Snapshot::decode(&bytes), Ok(holding(vec![1.0, -2.5])));
        assert!((0..bytes.len()).all(|length| Snapshot::decode(&bytes[..length]).is_err()));
    }

    #[test]
    fn weights_that_are_not_finite_are_never_encoded() {
        assert!(holding(vec![1.0, f32::NAN]).encode().unwrap_err().0.contains("\"w\" are not finite"));
    }
}
