//! The settings of a replay table.

use crate::field::Field;
use crate::schema::Schema;
use crate::v1::table_spec::Selector as WireSelector;
use crate::{Invalid, MAX_MESSAGE_BYTES, require, v1};

const MAX_SHARDS: usize = 1 << 16;
const MAX_SHARD_CAPACITY: u64 = 1 << 31;
const MAX_N_STEP: usize = 1000;
const MAX_FRAME_STACK: usize = 64;
const MAX_CHANNELS: usize = 256;
const DATASET_SUFFIX: &str = "/dataset";
const CORRECTIONS_SUFFIX: &str = "/corrections";

/// How a table's steps are chosen for the learner.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Selector {
    Uniform,
    Prioritized { channels: usize, exponent: f64 },
    Rollouts,
}

impl Selector {
    pub fn channels(self) -> usize {
        match self {
            Self::Uniform | Self::Rollouts => 1,
            Self::Prioritized { channels, .. } => channels,
        }
    }
}

/// See `Hindsight` in `replay.proto`. The goals are indices of observation fields.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Hindsight {
    pub achieved: usize,
    pub desired: usize,
    pub share: f64,
}

impl Hindsight {
    /// `names` are those of the achieved goal and of the desired one.
    pub fn new(schema: &Schema, names: [&str; 2], share: f64) -> Result<Self, Invalid> {
        let fields = schema.observation();
        let index_of = |name: &str| {
            fields.iter().position(|field| field.name == name).ok_or_else(|| {
                let known: Vec<_> = fields.iter().map(|field| &field.name).collect();
                Invalid(format!("hindsight needs the observation field {name:?}, but there are only {known:?}"))
            })
        };
        let achieved = index_of(names[0])?;
        let desired = index_of(names[1])?;
        let dtype_and_shape = |index: usize| (fields[index].dtype, &fields[index].shape);
        let from = dtype_and_shape(achieved);
        let to = dtype_and_shape(desired);
        require!(
            achieved != desired && from == to,
            "hindsight needs two goals of one dtype and shape, but {names:?} are {from:?} and {to:?}"
        );
        require!(share > 0.0 && share <= 1.0, "hindsight's share is {share}; it must be above 0 and at most 1");
        Ok(Self { achieved, desired, share })
    }

    /// The column of sampled rows that holds each one's goal from before it was relabelled.
    #[doc(hidden)]
    pub fn stored_goal(&self, schema: &Schema) -> Field {
        let goal = &schema.observation()[self.desired];
        Field::new("stored_goal", goal.dtype, &goal.shape)
    }
}

/// See `TableSpec` in `replay.proto`.
#[derive(Debug, Clone, PartialEq)]
pub struct TableSpec {
    pub name: String,
    pub schema: Schema,
    pub capacity: u64,
    pub shards: usize,
    pub n_step: usize,
    pub gamma: f64,
    pub frame_stack: usize,
    pub selector: Selector,
    pub hindsight: Option<Hindsight>,
}

impl TableSpec {
    /// One shard's part of the capacity. The parts add up to the whole.
    pub fn shard_capacity(&self, shard: usize) -> u64 {
        let shards = self.shards as u64;
        self.capacity / shards + u64::from((shard as u64) < self.capacity % shards)
    }

    /// The name of the table to which shards copy the corrections that are written to the table of this `name`.
    #[doc(hidden)]
    pub fn corrections_of(name: &str) -> String {
        format!("{name}{CORRECTIONS_SUFFIX}")
    }

    /// The name of the table in which the run of this `name` keeps its dataset.
    #[doc(hidden)]
    pub fn dataset_of(name: &str) -> String {
        format!("{name}{DATASET_SUFFIX}")
    }

    /// Whether this table holds another's dataset or corrections.
    #[doc(hidden)]
    pub fn is_companion(&self) -> bool {
        self.name.ends_with(DATASET_SUFFIX) || self.name.ends_with(CORRECTIONS_SUFFIX)
    }

    /// The number of bytes in one sampled row.
    pub fn row_bytes(&self) -> usize {
        let stored_goal = self.hindsight.map(|goals| goals.stored_goal(&self.schema));
        self.schema.batch_fields(self.frame_stack).iter().chain(&stored_goal).map(Field::row_bytes).sum()
    }

    /// The most rows that fit in one reply, leaving room for the labels.
    pub fn max_rows(&self) -> usize {
        (MAX_MESSAGE_BYTES - (1 << 20)) / self.row_bytes()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let Self { capacity, shards, n_step, gamma, frame_stack, .. } = *self;
        require!((1..=256).contains(&self.name.len()), "a table's name must have 1 to 256 bytes");
        require!((1..=MAX_SHARDS).contains(&shards), "shards is {shards}; it must be 1 to {MAX_SHARDS}");
        require!((1..=MAX_N_STEP).contains(&n_step), "n_step is {n_step}; it must be 1 to {MAX_N_STEP}");
        require!((0.0..=1.0).contains(&gamma), "gamma is {gamma}; it must be 0 to 1");
        require!(
            (1..=MAX_FRAME_STACK).contains(&frame_stack),
            "frame_stack is {frame_stack}; it must be 1 to {MAX_FRAME_STACK}"
        );
        let least = (shards * (n_step + frame_stack - 1)) as u64;
        require!(
            capacity >= least,
            "a replay capacity of {capacity} is too small: {shards} shards with n_step {n_step} and \
             frame_stack {frame_stack} need {least} steps to hold one row each"
        );
        require!(
            self.shard_capacity(0) <= MAX_SHARD_CAPACITY,
            "a replay capacity of {capacity} puts over {MAX_SHARD_CAPACITY} steps on a shard; add shards"
        );
        require!(
            self.hindsight.is_none() || n_step == 1,
            "hindsight computes each reward anew from one step, but n_step is {n_step}; set it to 1"
        );
        if let Selector::Prioritized { channels, exponent } = self.selector {
            require!(
                (1..=MAX_CHANNELS).contains(&channels),
                "there are {channels} priority channels; there must be 1 to {MAX_CHANNELS}"
            );
            require!((0.0..=1.0).contains(&exponent), "the priority exponent is {exponent}; it must be 0 to 1");
        }
        Ok(())
    }
}

impl TryFrom<&v1::TableSpec> for TableSpec {
    type Error = Invalid;

    fn try_from(spec: &v1::TableSpec) -> Result<Self, Invalid> {
        let missing = |what| Invalid(format!("the table has no {what}"));
        let schema: Schema = spec.schema.as_ref().ok_or_else(|| missing("schema"))?.try_into()?;
        let hindsight = |goals: &v1::Hindsight| Hindsight::new(&schema, [&goals.achieved, &goals.desired], goals.share);
        let spec = Self {
            name: spec.name.clone(),
            hindsight: spec.hindsight.as_ref().map(hindsight).transpose()?,
            schema,
            capacity: spec.capacity,
            shards: spec.shards as usize,
            n_step: spec.n_step as usize,
            gamma: spec.gamma,
            frame_stack: spec.frame_stack as usize,
            selector: match spec.selector.ok_or_else(|| missing("selector"))? {
                WireSelector::Uniform(_) => Selector::Uniform,
                WireSelector::Rollouts(_) => Selector::Rollouts,
                WireSelector::Prioritized(v1::Prioritized { channels, exponent }) => {
                    Selector::Prioritized { channels: channels as usize, exponent }
                }
            },
        };
        spec.check()?;
        Ok(spec)
    }
}

impl From<&TableSpec> for v1::TableSpec {
    fn from(spec: &TableSpec) -> Self {
        Self {
            name: spec.name.clone(),
            schema: Some((&spec.schema).into()),
            hindsight: spec.hindsight.map(|Hindsight { achieved, desired, share }| {
                let name_of = |index: usize| spec.schema.observation()[index].name.clone();
                v1::Hindsight { achieved: name_of(achieved), desired: name_of(desired), share }
            }),
            capacity: spec.capacity,
            shards: spec.shards as u32,
            n_step: spec.n_step as u32,
            gamma: spec.gamma,
            frame_stack: spec.frame_stack as u32,
            selector: Some(match spec.selector {
                Selector::Uniform => WireSelector::Uniform(v1::Uniform {}),
                Selector::Rollouts => WireSelector::Rollouts(v1::Rollouts {}),
                Selector::Prioritized { channels, exponent } => {
                    WireSelector::Prioritized(v1::Prioritized { channels: channels as u32, exponent })
                }
            }),
        }
    }
}
