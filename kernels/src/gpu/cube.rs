//! Kernels in CubeCL, which compiles them for wgpu or CUDA when they are first launched.
//!
//! CubeCL calls a thread a *unit*, and a group of threads that share memory a *cube*. All launches check their bounds.
#![allow(clippy::too_many_arguments, reason = "each buffer and scalar of a kernel is an argument")]
#![allow(clippy::needless_range_loop, reason = "a kernel cannot use iterator adapters")]

mod categorical;
mod hidden_units;
mod mlp;
mod noise;
mod optimizer;
mod product;
mod sorting;
mod squash;
mod statistics;

use std::sync::Arc;

use burn::backend::{Cube, DispatchDevice};
use burn::tensor::{DType, Device, Shape, Tensor};
use burn_cubecl::CubeDevice;
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;
pub use cubecl::logging::LaunchObservation as Observer;
use cubecl::logging::LaunchObserver;
use cubecl::prelude::*;
use cubecl::server::Handle;

use super::costs;
pub use categorical::{cross_entropy, project_onto_grid, softmax};
pub use mlp::mlp;
pub use noise::{normals, perturb};
pub use optimizer::optimize;
pub use sorting::argsort;
pub use squash::squash;
pub use statistics::{mix_statistics, standardize};

type Operand = super::tape::Operand<Cube>;

/// The threads in each cube of every kernel.
const THREADS: usize = 64;

/// Counts every kernel that is launched, until the result is dropped.
pub fn observe() -> Observer {
    struct Counter;

    impl LaunchObserver for Counter {
        fn launched(&self, _: &'static str) {
            costs::count(|cost| cost.launches += 1);
        }
    }
    Observer::new(Arc::new(Counter))
}

pub fn widen<const D: usize>(bytes: &[u8], shape: [usize; D], scale: f32, device: &Device) -> Option<Tensor<D>> {
    let output = empty(shape, &cube_device(device)?);
    let client = &output.client;
    // WGSL has no type for a byte, so the kernel reads words.
    let mut words = bytes.to_vec();
    words.resize(bytes.len().next_multiple_of(4), 0);
    let words = whole_buffer(client.create(burn_std::Bytes::from_bytes_vec(words)));
    widen_kernel::launch(client, cubes_for(client, bytes.len()), threads(), words, buffer(&output), bytes.len(), scale);
    Some(Tensor::from_primitive::<Cube>(output))
}

#[cube(launch)]
fn widen_kernel(words: &[u32], output: &mut [f32], count: usize, scale: f32) {
    if ABSOLUTE_POS < count {
        let shift = (ABSOLUTE_POS % 4 * 8) as u32;
        output[ABSOLUTE_POS] = ((words[ABSOLUTE_POS / 4] >> shift) & 255) as f32 * scale;
    }
}

/// A GPU's own clamp may turn a NaN into a bound, which would hide that a run has diverged.
#[cube]
fn clamp_keeping_nan(x: f32, min: f32, max: f32) -> f32 {
    let capped = select::<f32>(x > max, max, x);
    select::<f32>(x < min, min, capped)
}

fn cube_device(device: &Device) -> Option<CubeDevice> {
    match device.clone().inner().as_dispatch() {
        DispatchDevice::Cube(device) => Some(device.clone()),
        _ => None,
    }
}

/// A row-major tensor that holds whatever its memory did.
fn empty(shape: impl Into<Shape>, device: &CubeDevice) -> CubeTensor {
    empty_device_contiguous_dtype(device.client(), device.clone(), shape.into(), DType::F32)
}

/// A tensor's memory as a kernel's argument, with any gaps between its rows.
fn buffer(tensor: &CubeTensor) -> BufferArg {
    whole_buffer(tensor.handle.clone())
}

/// Memory as a kernel's argument, in elements of four bytes.
fn whole_buffer(handle: Handle) -> BufferArg {
    let length = handle.size_in_used() as usize / 4;
    // SAFETY: the length is that of the memory behind the handle.
    unsafe { BufferArg::from_raw_parts(handle, length) }
}

fn threads() -> CubeDim {
    CubeDim::new_1d(THREADS as u32)
}

/// Enough cubes for this many threads. There may be a few more than that, so each kernel checks its position.
fn cubes_for(client: &Client, thread_count: usize) -> CubeCount {
    cubecl::calculate_cube_count_elemwise(client, thread_count, threads())
}
