//! What every other layer needs: settings, random streams, devices, and the forms that weights and metrics leave in.

mod action_kind;
mod devices;
mod memory;
mod metrics;
mod random;
mod reward;
mod scaling;
pub mod settings;
mod snapshot;
mod transfer;

pub use action_kind::ActionKind;
pub use devices::DeviceName;
pub use metrics::{DeviceMetrics, Metrics, Unit};
pub use random::{Random, Stream};
pub use scaling::RewardScale;
pub use snapshot::{LazyWeights, Snapshot};
pub use transfer::{
    constant, constant_indices, indices_to_device, normals, select_rows, to_device, to_host, to_scalar,
};
