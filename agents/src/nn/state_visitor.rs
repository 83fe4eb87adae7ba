//! Saving and restoring all of an agent's state. One list of parts serves both directions, so
//! that nothing can be saved and then forgotten on the way back.

use std::collections::BTreeMap;

use burn::tensor::{Device, Tensor};
use covey_proto::{Invalid, require};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Network;
use crate::base::{Snapshot, to_device, to_host};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct AgentState {
    /// Networks, targets and optimizers' moments.
    pub tensors: Snapshot,
    /// Counters and random streams.
    pub values: BTreeMap<String, ciborium::Value>,
}

pub enum StateVisitor<'a> {
    Saving(&'a mut AgentState),
    Restoring(&'a AgentState),
}

impl StateVisitor<'_> {
    pub(crate) fn tensor<const D: usize>(&mut self, name: &str, tensor: &mut Tensor<D>) -> Result<(), Invalid> {
        let shape = tensor.dims();
        match self {
            Self::Saving(state) => {
                drop(state.tensors.tensors.insert(name.to_owned(), (shape.to_vec(), to_host(tensor.clone()))))
            }
            Self::Restoring(state) => {
                let (found, values) = state.tensors.tensors.get(name).ok_or_else(|| missing(name))?;
                require!(*found == shape, "{name:?} has shape {found:?}; these settings need {shape:?}");
                *tensor = to_device(values.clone(), shape, &tensor.device());
            }
        }
        Ok(())
    }

    /// Floats that live on the host.
    pub(crate) fn floats(&mut self, name: &str, values: &mut Vec<f32>) -> Result<(), Invalid> {
        let mut tensor = to_device(values.clone(), [values.len()], &Device::flex());
        self.tensor(name, &mut tensor)?;
        *values = to_host(tensor);
        Ok(())
    }

    pub(crate) fn network(&mut self, name: &str, network: &mut impl Network) -> Result<(), Invalid> {
        network
            .blocks()
            .into_iter()
            .enumerate()
            .try_for_each(|(index, block)| self.tensor(&format!("{name}.{index}"), &mut block.values))
    }

    pub(crate) fn value<T: Serialize + DeserializeOwned>(&mut self, name: &str, value: &mut T) -> Result<(), Invalid> {
        let unfit = |error| Invalid(format!("{name:?} does not fit: {error}"));
        match self {
            Self::Saving(state) => {
                drop(state.values.insert(name.to_owned(), ciborium::Value::serialized(value).map_err(unfit)?))
            }
            Self::Restoring(state) => {
                *value = state.values.get(name).ok_or_else(|| missing(name))?.deserialized().map_err(unfit)?
            }
        }
        Ok(())
    }
}

fn missing(name: &str) -> Invalid {
    Invalid(format!("{name:?} is missing"))
}
