//! Writing a computation down as an ONNX graph, in the words of tensor code.
//!
//! Each network has an `export` beside its `forward`, with the same shapes.

mod messages;

use std::cell::RefCell;
use std::collections::HashSet;
use std::ops::{Add, Div, Mul, Sub};

use burn::tensor::Tensor;
use covey_proto::Dtype;
use prost::Message;

use crate::base::to_host;
pub use messages::Attribute;
use messages::{Model, OperatorSet, ValueInfo, element_type};

/// A graph under construction. Operations on its [`Value`]s add nodes to it.
#[derive(Default)]
pub struct Graph {
    message: RefCell<messages::Graph>,
    /// The name of each value, by its index.
    names: RefCell<Vec<String>>,
}

/// A tensor that the graph computes.
#[derive(Clone, Copy)]
pub struct Value<'g> {
    pub graph: &'g Graph,
    index: usize,
}

impl Graph {
    /// Adds an input, which has a batch axis before `shape`.
    pub fn input(&self, name: &str, dtype: Dtype, shape: &[usize]) -> Value<'_> {
        self.message.borrow_mut().input.push(ValueInfo::batched(name, dtype, shape));
        self.new_value(Some(name))
    }

    /// The input of standard normal draws, [1, B, width], for a policy that is random even in evaluation.
    pub fn noise(&self, width: usize) -> Value<'_> {
        self.input("noise", Dtype::Float32, &[width]).reshape(&[1, -1, width as i64])
    }

    pub fn floats(&self, values: &[f32], shape: &[usize]) -> Value<'_> {
        self.constant(Dtype::Float32, bytemuck::cast_slice(values), shape)
    }

    pub fn tensor<const D: usize>(&self, tensor: Tensor<D>) -> Value<'_> {
        let shape = tensor.dims();
        self.floats(&to_host(tensor), &shape)
    }

    pub fn ints(&self, values: &[i64]) -> Value<'_> {
        self.constant(Dtype::Int64, bytemuck::cast_slice(values), &[values.len()])
    }

    pub fn node(&self, operator: &str, inputs: &[Value<'_>], attributes: Vec<Attribute>) -> Value<'_> {
        let output = self.new_value(None);
        self.push_node(operator, inputs, attributes, &[output]);
        output
    }

    pub fn concat(&self, parts: &[Value<'_>], axis: i64) -> Value<'_> {
        self.node("Concat", parts, vec![Attribute::int("axis", axis)])
    }

    /// Adds an output, which has a batch axis before `shape`.
    pub fn output(&self, value: Value<'_>, name: &str, dtype: Dtype, shape: &[usize]) {
        self.push_node("Identity", &[value], Vec::new(), &[self.new_value(Some(name))]);
        self.message.borrow_mut().output.push(ValueInfo::batched(name, dtype, shape));
    }

    /// The model's file.
    pub fn encode(&self) -> Vec<u8> {
        let mut graph = messages::Graph { name: "policy".into(), ..self.message.take() };
        // onnxruntime warns of each constant that no node uses.
        let used: HashSet<&String> = graph.node.iter().flat_map(|node| &node.input).collect();
        graph.initializer.retain(|constant| used.contains(&constant.name));
        let model = Model {
            ir_version: messages::IR_VERSION,
            producer_name: "covey".into(),
            graph: Some(graph),
            opset_import: OperatorSet { version: messages::OPSET },
        };
        model.encode_to_vec()
    }

    fn push_node(&self, operator: &str, inputs: &[Value<'_>], attribute: Vec<Attribute>, outputs: &[Value<'_>]) {
        let input = inputs.iter().map(|value| value.name()).collect();
        let output = outputs.iter().map(|value| value.name()).collect();
        let node = messages::Node { input, output, op_type: operator.into(), attribute };
        self.message.borrow_mut().node.push(node);
    }

    fn constant(&self, dtype: Dtype, data: &[u8], shape: &[usize]) -> Value<'_> {
        let value = self.new_value(None);
        self.message.borrow_mut().initializer.push(messages::Tensor {
            dims: shape.iter().map(|&side| side as i64).collect(),
            data_type: element_type(dtype),
            name: value.name(),
            raw_data: data.to_vec(),
        });
        value
    }

    fn new_value(&self, name: Option<&str>) -> Value<'_> {
        let mut names = self.names.borrow_mut();
        let index = names.len();
        names.push(name.map_or_else(|| format!("covey/{index}"), str::to_owned));
        Value { graph: self, index }
    }
}

impl Value<'_> {
    fn name(self) -> String {
        self.graph.names.borrow()[self.index].clone()
    }

    /// Applies an ONNX operator whose first input is this value.
    pub fn apply(self, operator: &str, others: &[Self]) -> Self {
        self.graph.node(operator, &[&[self], others].concat(), Vec::new())
    }

    fn apply_with_attribute(self, operator: &str, attribute: Attribute) -> Self {
        self.graph.node(operator, &[self], vec![attribute])
    }

    pub fn cast(self, dtype: Dtype) -> Self {
        self.apply_with_attribute("Cast", Attribute::int("to", element_type(dtype).into()))
    }

    /// A 0 keeps that axis as it is, and a -1 takes what is left.
    pub fn reshape(self, shape: &[i64]) -> Self {
        self.apply("Reshape", &[self.graph.ints(shape)])
    }

    pub fn permute(self, axes: &[i64]) -> Self {
        self.apply_with_attribute("Transpose", Attribute::ints("perm", axes))
    }

    pub fn repeat(self, times: &[i64]) -> Self {
        self.apply("Tile", &[self.graph.ints(times)])
    }

    pub fn narrow(self, axis: i64, start: usize, length: usize) -> Self {
        let starts = self.graph.ints(&[start as i64]);
        let ends = self.graph.ints(&[(start + length) as i64]);
        let axes = self.graph.ints(&[axis]);
        self.apply("Slice", &[starts, ends, axes])
    }

    pub fn matmul(self, other: Self) -> Self {
        self.apply("MatMul", &[other])
    }

    pub fn tanh(self) -> Self {
        self.apply("Tanh", &[])
    }

    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.apply("Max", &[low]).apply("Min", &[high])
    }

    pub fn softmax(self, axis: i64) -> Self {
        self.apply_with_attribute("Softmax", Attribute::int("axis", axis))
    }

    pub fn mean_dim(self, axis: i64) -> Self {
        self.apply_with_attribute("ReduceMean", Attribute::ints("axes", &[axis]))
    }

    /// The `count` lowest values along the last axis, in ascending order.
    pub fn lowest(self, count: usize) -> Self {
        let graph = self.graph;
        let values = graph.new_value(None);
        let indices = graph.new_value(None);
        let inputs = [self, graph.ints(&[count as i64])];
        graph.push_node("TopK", &inputs, vec![Attribute::int("largest", 0)], &[values, indices]);
        values
    }

    /// The index of the highest value, and the first such if several are equal.
    pub fn argmax(self, axis: i64) -> Self {
        self.apply_with_attribute("ArgMax", Attribute::int("axis", axis))
    }
}

macro_rules! arithmetic {
    ($($operator:ident $method:ident),+) => {$(
        impl $operator for Value<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.apply(stringify!($operator), &[other])
            }
        }

        impl $operator<f32> for Value<'_> {
            type Output = Self;

            fn $method(self, other: f32) -> Self {
                self.$method(self.graph.floats(&[other], &[]))
            }
        }
    )+};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);
