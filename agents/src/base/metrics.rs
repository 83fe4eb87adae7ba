//! What updates found. It stays on the device until it is read, so that no update waits for it.

use burn::tensor::{Device, Tensor};

use super::transfer::to_host;

#[derive(Default)]
pub struct DeviceMetrics {
    metrics: Vec<(&'static str, Tensor<1>)>,
    priorities: Option<Tensor<1>>,
}

pub struct Metrics {
    /// Losses and other scalars, in the order in which they were computed.
    pub metrics: Vec<(&'static str, f32)>,
    /// A new priority for each row of the batch, if it came with importance weights.
    pub priorities: Vec<f32>,
}

impl DeviceMetrics {
    pub(crate) fn record(&mut self, name: &'static str, value: Tensor<1>) {
        self.metrics.push((name, value));
    }

    /// For a number that is on the host already.
    pub(crate) fn record_host(&mut self, name: &'static str, value: f32, device: &Device) {
        self.record(name, Tensor::full([1], value, device));
    }

    pub(crate) fn set_priorities(&mut self, priorities: Tensor<1>) {
        self.priorities = Some(priorities);
    }

    /// Reads them all with one trip to the device.
    pub fn read(reports: &[Self]) -> Vec<Metrics> {
        let tensors = reports
            .iter()
            .flat_map(|metrics| metrics.metrics.iter().map(|(_, value)| value).chain(&metrics.priorities));
        let tensors: Vec<_> = tensors.cloned().collect();
        let mut values = if tensors.is_empty() { Vec::new() } else { to_host(Tensor::cat(tensors, 0)) }.into_iter();
        let reading = |metrics: &Self| Metrics {
            metrics: metrics.metrics.iter().map(|&(name, _)| name).zip(values.by_ref()).collect(),
            priorities: values.by_ref().take(metrics.priorities.as_ref().map_or(0, |rows| rows.dims()[0])).collect(),
        };
        reports.iter().map(reading).collect()
    }
}
