//! Writing a computation down as an ONNX graph, in the words of tensor code.
//!
//! Each network has an `export` beside its `forward`, with the same shapes.

mod messages;

use std::cell::RefCell;
use std::ops::{Add, Div, Mul, Sub};

use burn::tensor::Tensor;
use covey_proto::Dtype;
use prost::Message;

use crate::base::to_host;
pub use messages::Attribute;
use messages::{Model, OperatorSet, ValueInfo, element_type};

#[derive(Default)]
pub struct Graph {
    message: RefCell<messages::Graph>,
    names: RefCell<Vec<String>>,
}

/// A tensor that the graph computes.
#[derive(Clone, Copy)]
pub struct Value<'g> {
    pub graph: &'g Graph,
    index: usize,
}

impl Graph {
    /// An input with a leading axis of rows.
    pub fn input(&self, name: &str, dtype: Dtype, shape: &[usize]) -> Value<'_> {
        self.message.borrow_mut().input.push(ValueInfo::rows(name, dtype, shape));
        self.named(Some(name))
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
        let output = self.named(None);
        self.push_node(operator, inputs, attributes, &[output]);
        output
    }

    pub fn concat(&self, parts: &[Value<'_>], axis: i64) -> Value<'_> {
        self.node("Concat", parts, vec![Attribute::int("axis", axis)])
    }

    /// The file of a model whose one output is `value`, with a leading axis of rows.
    pub fn encode(&self, value: Value<'_>, name: &str, dtype: Dtype, shape: &[usize]) -> Vec<u8> {
        self.push_node("Identity", &[value], Vec::new(), &[self.named(Some(name))]);
        let output = vec![ValueInfo::rows(name, dtype, shape)];
        let model = Model {
            ir_version: messages::IR_VERSION,
            producer_name: "covey".into(),
            graph: Some(messages::Graph { name: "policy".into(), output, ..self.message.take() }),
            opset_import: OperatorSet { version: messages::OPSET },
        };
        model.encode_to_vec()
    }

    fn push_node(&self, operator: &str, inputs: &[Value<'_>], attribute: Vec<Attribute>, outputs: &[Value<'_>]) {
        let [input, output] =
            [inputs.iter().map(|value| value.name()).collect(), outputs.iter().map(|value| value.name()).collect()];
        let node = messages::Node { input, output, op_type: operator.into(), attribute };
        self.message.borrow_mut().node.push(node);
    }

    fn constant(&self, dtype: Dtype, data: &[u8], shape: &[usize]) -> Value<'_> {
        let value = self.named(None);
        self.message.borrow_mut().initializer.push(messages::Tensor {
            dims: shape.iter().map(|&side| side as i64).collect(),
            data_type: element_type(dtype),
            name: value.name(),
            raw_data: data.to_vec(),
        });
        value
    }

    fn named(&self, name: Option<&str>) -> Value<'_> {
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

    /// An operator that takes this value first.
    pub fn apply(self, operator: &str, others: &[Self]) -> Self {
        self.graph.node(operator, &[&[self], others].concat(), Vec::new())
    }

    fn with(self, operator: &str, attribute: Attribute) -> Self {
        self.graph.node(operator, &[self], vec![attribute])
    }

    pub fn cast(self, dtype: Dtype) -> Self {
        self.with("Cast", Attribute::int("to", element_type(dtype).into()))
    }

    /// A 0 keeps that axis as it is, and a -1 takes what is left.
    pub fn reshape(self, shape: &[i64]) -> Self {
        self.apply("Reshape", &[self.graph.ints(shape)])
    }

    pub fn permute(self, axes: &[i64]) -> Self {
        self.with("Transpose", Attribute::ints("perm", axes))
    }

    pub fn repeat(self, times: &[i64]) -> Self {
        self.apply("Tile", &[self.graph.ints(times)])
    }

    pub fn narrow(self, axis: i64, start: usize, length: usize) -> Self {
        self.apply("Slice", &[start as i64, (start + length) as i64, axis].map(|number| self.graph.ints(&[number])))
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
        self.with("Softmax", Attribute::int("axis", axis))
    }

    pub fn mean_dim(self, axis: i64) -> Self {
        self.with("ReduceMean", Attribute::ints("axes", &[axis]))
    }

    /// So many of the last axis, in rising order.
    pub fn lowest(self, count: usize) -> Self {
        let graph = self.graph;
        let outputs = [(); 2].map(|()| self.graph.named(None));
        graph.push_node("TopK", &[self, graph.ints(&[count as i64])], vec![Attribute::int("largest", 0)], &outputs);
        outputs[0]
    }

    /// Of equal values, the first.
    pub fn argmax(self, axis: i64) -> Self {
        self.with("ArgMax", Attribute::int("axis", axis))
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
