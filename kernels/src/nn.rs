//! Kernels for the layers of a network, and for its optimizer.

pub mod activation;
pub mod batch_norm;
pub mod batch_norm_mlp;
pub mod blocks;
pub mod convolution;
pub mod dropout;
pub mod dueling;
pub mod embedding;
pub mod hidden_units;
pub mod im2col;
pub mod layer;
pub mod lstm;
pub mod mlp;
pub mod noise;
pub mod optimizer;
pub mod pass;
pub mod pixels;
pub mod softmax;
pub mod unit_columns;
