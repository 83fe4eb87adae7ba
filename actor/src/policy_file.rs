//! `policy.safetensors`: a policy's weights, with all that is needed to use them in its header.

use covey_agents::Snapshot;
use covey_proto::{Invalid, Schema, require};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

pub struct PolicyFile {
    /// The resolved settings of the run that made it.
    pub settings: toml::Table,
    pub schema: Schema,
    pub weights: Snapshot,
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    /// The settings, in TOML.
    settings: String,
    schema: Schema,
    /// In a run's best policy, the evaluation for which it was picked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    picked: Option<Picked>,
}

/// When a policy was a run's best, and by which mean return.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Picked {
    pub env_steps: u64,
    pub updates: u64,
    pub return_mean: f64,
}

impl PolicyFile {
    pub fn encode(self) -> Result<Vec<u8>, Invalid> {
        self.encode_picked(None)
    }

    #[doc(hidden)]
    pub fn encode_picked(self, picked: Option<Picked>) -> Result<Vec<u8>, Invalid> {
        let header = Header { format: FORMAT, settings: self.settings.to_string(), schema: self.schema, picked };
        let header = serde_json::to_string(&header).map_err(|error| Invalid(error.to_string()))?;
        Snapshot { header, ..self.weights }.encode()
    }

    #[doc(hidden)]
    pub fn picked(&self) -> Option<Picked> {
        serde_json::from_str::<Header>(&self.weights.header).ok()?.picked
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Invalid> {
        let weights = Snapshot::decode(bytes)?;
        let not_a_policy =
            |error: &dyn std::fmt::Display| Invalid(format!("it has no header of a covey policy ({error})"));
        let header: serde_json::Value = serde_json::from_str(&weights.header).map_err(|error| not_a_policy(&error))?;
        require!(
            header["format"] == FORMAT,
            "its format is {}, and this covey reads {FORMAT}; upgrade covey",
            header["format"]
        );
        let Header { settings, schema, .. } = serde_json::from_value(header).map_err(|error| not_a_policy(&error))?;
        Ok(Self { settings: settings.parse().map_err(|error| not_a_policy(&error))?, schema, weights })
    }
}
