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
pub use transfer::{indices_to_device, normals, to_device, to_host};
