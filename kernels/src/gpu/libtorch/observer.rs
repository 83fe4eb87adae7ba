//! Counting LibTorch's operations, through the hook that its profiler uses.

use std::ffi::{CStr, c_char};

use crate::gpu::costs;

/// The operations that touch no value. `reshape` and `contiguous` copy at times, and so are not among them.
const VIEWS: [&str; 12] = [
    "as_strided",
    "broadcast_to",
    "chunk",
    "expand",
    "narrow",
    "permute",
    "slice",
    "squeeze",
    "transpose",
    "unfold",
    "unsqueeze",
    "view",
];

unsafe extern "C" {
    fn covey_start_observing(callback: extern "C" fn(*const c_char)) -> u64;
    fn covey_stop_observing(handle: u64);
}

pub struct Observer(u64);

/// Counts every operation that is called, until the result is dropped.
pub fn observe() -> Observer {
    // SAFETY: the callback is a plain function, which outlives the observation.
    Observer(unsafe { covey_start_observing(count) })
}

impl Drop for Observer {
    fn drop(&mut self) {
        // SAFETY: the handle came from `covey_start_observing`, and is given back once.
        unsafe { covey_stop_observing(self.0) }
    }
}

extern "C" fn count(name: *const c_char) {
    // SAFETY: LibTorch's name for an operation ends with a zero, and lives as long as the operation.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    let is_view = VIEWS.contains(&name.trim_start_matches("aten::"));
    costs::count(|cost| if is_view { cost.views += 1 } else { cost.launches += 1 });
}
