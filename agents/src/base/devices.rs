//! Where the learner computes. Acting is always on the CPU.

use std::fmt;
use std::str::FromStr;

use burn::tensor::{Device, Tensor};
use covey_proto::{Invalid, require};
use serde::Deserialize;

use super::to_scalar;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum DeviceName {
    Cpu,
    Auto,
    LibTorch,
    LibTorchCuda(usize),
    Cuda(usize),
    Wgpu,
}

impl FromStr for DeviceName {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        let (kind, index) = name.split_once(':').unwrap_or((name, "0"));
        let index = index.parse::<u8>().map(usize::from);
        match (name, kind, index) {
            ("cpu", ..) => Ok(Self::Cpu),
            ("auto", ..) => Ok(Self::Auto),
            ("libtorch", ..) => Ok(Self::LibTorch),
            ("wgpu", ..) => Ok(Self::Wgpu),
            (_, "libtorch-cuda", Ok(index)) => Ok(Self::LibTorchCuda(index)),
            (_, "cuda", Ok(index)) => Ok(Self::Cuda(index)),
            _ => Err(Invalid(format!(
                "there is no device {name:?}; use cpu, auto, cuda:N, wgpu, libtorch or libtorch-cuda:N"
            ))),
        }
    }
}

impl TryFrom<String> for DeviceName {
    type Error = Invalid;

    fn try_from(name: String) -> Result<Self, Invalid> {
        name.parse()
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LibTorchCuda(index) => write!(f, "libtorch-cuda:{index}"),
            Self::Cuda(index) => write!(f, "cuda:{index}"),
            plain => f.write_str(&format!("{plain:?}").to_lowercase()),
        }
    }
}

impl DeviceName {
    /// Checks that the device works, and says which `auto` chooses.
    #[doc(hidden)]
    pub fn checked(self) -> Result<Self, Invalid> {
        Ok(self.open()?.0)
    }

    /// Opens the device and checks that it works. The name that comes back says which device `auto` chose.
    pub(crate) fn open(self) -> Result<(Self, Device), Invalid> {
        let (feature, remedy) = match self {
            Self::Cpu => return Ok((self, Device::flex())),
            Self::Auto => return Ok(first_working_gpu_or_cpu()),
            Self::LibTorch => ("tch", "put LibTorch's lib folder on LD_LIBRARY_PATH"),
            Self::LibTorchCuda(_) => (
                "tch",
                "check with nvidia-smi that the GPU is there (a container needs `docker run --gpus all`, or the resource \
                 nvidia.com/gpu), and that LibTorch is a CUDA build",
            ),
            Self::Cuda(_) => ("cuda", "check the GPU's number with nvidia-smi, and install the CUDA toolkit"),
            Self::Wgpu => ("wgpu", "install a Vulkan driver for the GPU (on Debian: apt install mesa-vulkan-drivers)"),
        };
        let device = self.device();
        let other = match self {
            Self::Cuda(index) if cfg!(feature = "tch") => Self::LibTorchCuda(index),
            _ => Self::Cpu,
        };
        require!(
            device.is_some(),
            "this covey was built without the device {self}; build it with `cargo build --release --features {feature}`, \
             or use --device {other}"
        );
        let absent = || Invalid(format!("the device {self} is absent or does not work; {remedy}, or use --device cpu"));
        device.filter(works).map(|device| (self, device)).ok_or_else(absent)
    }

    /// Returns `None` if the device's Cargo feature is off.
    #[allow(deprecated, reason = "burn means to drop LibTorch, which is why it is a feature")]
    fn device(self) -> Option<Device> {
        match self {
            #[cfg(feature = "tch")]
            Self::LibTorch => Some(Device::libtorch()),
            #[cfg(feature = "tch")]
            Self::LibTorchCuda(index) => Some(Device::libtorch_cuda(index)),
            #[cfg(feature = "cuda")]
            Self::Cuda(index) => Some(Device::cuda(index)),
            #[cfg(feature = "wgpu")]
            Self::Wgpu => Some(Device::wgpu(burn::tensor::DeviceKind::DefaultDevice)),
            _ => None,
        }
    }
}

/// LibTorch's CPU device and a software driver are never chosen.
fn first_working_gpu_or_cpu() -> (DeviceName, Device) {
    let gpus =
        [DeviceName::Cuda(0), DeviceName::LibTorchCuda(0)].into_iter().filter_map(|name| Some((name, name.device()?)));
    #[cfg(feature = "wgpu")]
    let gpus = {
        use burn::tensor::DeviceKind::{DiscreteGpu, IntegratedGpu};
        gpus.chain([DiscreteGpu(0), IntegratedGpu(0)].map(|kind| (DeviceName::Wgpu, Device::wgpu(kind))))
    };
    gpus.into_iter().find(|(_, device)| works(device)).unwrap_or((DeviceName::Cpu, Device::flex()))
}

/// burn opens a device on first use and panics, on any of its threads, if it cannot.
fn works(device: &Device) -> bool {
    let previous_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    // A product and these two functions need libraries that a sum alone would not load.
    let ones = || Tensor::<2>::ones([2, 2], device);
    let compute = || to_scalar(ones().matmul(ones()).tanh().exp().mean());
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(compute));
    let works = result.is_ok_and(|result| (result - 2f32.tanh().exp()).abs() < 1e-2);
    std::panic::set_hook(previous_hook);
    works
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only `tests/devices` builds with a feature that gives this test a device.
    #[cfg(any(feature = "cuda", feature = "tch", feature = "wgpu"))]
    #[test]
    fn each_devices_own_noise_is_standard_normal_and_independent_and_repeats_with_its_seed() {
        use crate::base::{normals, to_host};
        use crate::testing::random;

        const COUNT: usize = 200_000;
        let names = [DeviceName::LibTorch, DeviceName::Wgpu, DeviceName::Cuda(0)];
        for device in names.into_iter().filter_map(DeviceName::device) {
            let mut stream = random();
            let [first, second] = [(); 2].map(|()| to_host(normals([COUNT], &mut stream, &device)));
            assert_eq!(first, to_host(normals([COUNT], &mut random(), &device)));
            assert_ne!(first, random().normals(COUNT));

            let mean =
                |term: &dyn Fn(usize) -> f32| (1..COUNT).map(|at| f64::from(term(at))).sum::<f64>() / COUNT as f64;
            // Each statistic, what it should be, and the variance of one of its terms.
            let statistics = [
                (mean(&|at| first[at]), 0.0, 1.0),
                (mean(&|at| first[at].powi(2)), 1.0, 2.0),
                (mean(&|at| first[at].powi(4)), 3.0, 96.0),
                (mean(&|at| f32::from(first[at] > 2.0)), 0.02275, 0.02223),
                (mean(&|at| first[at] * first[at - 1]), 0.0, 1.0),
                (mean(&|at| first[at] * second[at]), 0.0, 1.0),
            ];
            for (found, expected, variance) in statistics {
                let standard_error = (variance / COUNT as f64).sqrt();
                assert!((found - expected).abs() < 4.0 * standard_error, "{device:?}: {found} is not {expected}");
            }
        }
    }

    #[test]
    fn every_name_reads_back_and_no_other_is_taken() {
        for name in ["cpu", "auto", "libtorch", "libtorch-cuda:1", "cuda:0", "wgpu"] {
            assert_eq!(name.parse::<DeviceName>().unwrap().to_string(), name);
        }
        for name in ["gpu", "cuda:", "cuda:-1", "cpu:0", ""] {
            assert!(name.parse::<DeviceName>().unwrap_err().0.contains("use cpu, auto"), "{name}");
        }
    }
}
