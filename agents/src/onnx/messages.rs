//! The parts of ONNX's file format that a policy needs. The tags are those of `onnx.proto`.

use covey_proto::Dtype;
use prost::Message;

pub const IR_VERSION: i64 = 8;
pub const OPSET: i64 = 17;

/// The values of `AttributeProto.AttributeType` that are used.
const ATTRIBUTE_INT: i32 = 2;
const ATTRIBUTE_INTS: i32 = 7;

/// The dtype's value in `TensorProto.DataType`.
pub fn element_type(dtype: Dtype) -> i32 {
    match dtype {
        Dtype::Float32 | Dtype::Unspecified => 1,
        Dtype::Uint8 => 2,
        Dtype::Int8 => 3,
        Dtype::Uint16 => 4,
        Dtype::Int16 => 5,
        Dtype::Int32 => 6,
        Dtype::Int64 => 7,
        Dtype::Bool => 9,
        Dtype::Float64 => 11,
        Dtype::Uint32 => 12,
        Dtype::Uint64 => 13,
    }
}

#[derive(Clone, Message)]
pub struct Model {
    #[prost(int64, tag = "1")]
    pub ir_version: i64,
    #[prost(string, tag = "2")]
    pub producer_name: String,
    #[prost(message, optional, tag = "7")]
    pub graph: Option<Graph>,
    #[prost(message, required, tag = "8")]
    pub opset_import: OperatorSet,
}

#[derive(Clone, Message)]
pub struct OperatorSet {
    #[prost(int64, tag = "2")]
    pub version: i64,
}

#[derive(Clone, Message)]
pub struct Graph {
    #[prost(message, repeated, tag = "1")]
    pub node: Vec<Node>,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(message, repeated, tag = "5")]
    pub initializer: Vec<Tensor>,
    #[prost(message, repeated, tag = "11")]
    pub input: Vec<ValueInfo>,
    #[prost(message, repeated, tag = "12")]
    pub output: Vec<ValueInfo>,
}

#[derive(Clone, Message)]
pub struct Node {
    #[prost(string, repeated, tag = "1")]
    pub input: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    pub output: Vec<String>,
    #[prost(string, tag = "4")]
    pub op_type: String,
    #[prost(message, repeated, tag = "5")]
    pub attribute: Vec<Attribute>,
}

#[derive(Clone, Message)]
pub struct Attribute {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(int64, optional, tag = "3")]
    pub number: Option<i64>,
    #[prost(int64, repeated, tag = "8")]
    pub ints: Vec<i64>,
    #[prost(int32, tag = "20")]
    pub kind: i32,
}

#[derive(Clone, Message)]
pub struct Tensor {
    #[prost(int64, repeated, tag = "1")]
    pub dims: Vec<i64>,
    #[prost(int32, tag = "2")]
    pub data_type: i32,
    #[prost(string, tag = "8")]
    pub name: String,
    #[prost(bytes, tag = "9")]
    pub raw_data: Vec<u8>,
}

#[derive(Clone, Message)]
pub struct ValueInfo {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, required, tag = "2")]
    pub kind: Type,
}

#[derive(Clone, Message)]
pub struct Type {
    #[prost(message, required, tag = "1")]
    pub tensor: TensorType,
}

#[derive(Clone, Message)]
pub struct TensorType {
    #[prost(int32, tag = "1")]
    pub elem_type: i32,
    #[prost(message, required, tag = "2")]
    pub shape: Shape,
}

#[derive(Clone, Message)]
pub struct Shape {
    #[prost(message, repeated, tag = "1")]
    pub dim: Vec<Dimension>,
}

#[derive(Clone, Message)]
pub struct Dimension {
    #[prost(int64, optional, tag = "1")]
    pub value: Option<i64>,
    #[prost(string, optional, tag = "2")]
    pub param: Option<String>,
}

impl Attribute {
    pub fn int(name: &str, value: i64) -> Self {
        Self { name: name.into(), number: Some(value), ints: Vec::new(), kind: ATTRIBUTE_INT }
    }

    pub fn ints(name: &str, values: &[i64]) -> Self {
        Self { name: name.into(), number: None, ints: values.to_vec(), kind: ATTRIBUTE_INTS }
    }
}

impl ValueInfo {
    /// Describes a batch, of any size, of values of this shape.
    pub fn batched(name: &str, dtype: Dtype, shape: &[usize]) -> Self {
        let sides = shape.iter().map(|&side| Dimension { value: Some(side as i64), param: None });
        let dim = std::iter::once(Dimension { value: None, param: Some("batch".into()) }).chain(sides).collect();
        Self {
            name: name.into(),
            kind: Type { tensor: TensorType { elem_type: element_type(dtype), shape: Shape { dim } } },
        }
    }
}
