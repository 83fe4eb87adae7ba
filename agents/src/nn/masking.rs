//! Keeping forbidden actions from being chosen.
//!
//! For policy gradients this is "A Closer Look at Invalid Action Masking in Policy Gradient Algorithms" (Huang and
//! Ontañón).

use super::Array;

/// The score or logit of a forbidden action. It is finite, so that a state which allows nothing gives no NaN.
pub const FORBIDDEN: f32 = -1e30;

/// The `scores` [M, B, A], with [`FORBIDDEN`] wherever `allowed` [1, B, A] is 0 and not 1.
pub fn masked<T: Array>(scores: T, allowed: T) -> T {
    scores * allowed.clone() + allowed.complement() * FORBIDDEN
}

pub fn is_allowed(score: f32) -> bool {
    score != FORBIDDEN
}
