//! `covey export`: a run's policy as ONNX, or its replay as a dataset.

use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};
use covey_agents::{Random, Stream};
use covey_proto::{Schema, Segment};
use covey_replay::Shard;

use crate::access::Client;
use crate::failure::Failure;
use crate::trained_policy::PolicyChoice;

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).multiple(true)))]
pub struct Options {
    #[command(flatten)]
    policy: PolicyChoice,
    /// Save the policy as an ONNX model, from raw observations to actions in the environment's scale
    #[arg(long, value_name = "FILE", group = "what")]
    onnx: Option<PathBuf>,
    /// Save the steps in the run's replay, in a form that --dataset loads
    #[arg(long, value_name = "FILE.npz", group = "what", value_parser = npz_path)]
    replay: Option<PathBuf>,
    /// The shards that hold that replay [default: those in the run folder]
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', requires = "replay")]
    from: Vec<String>,
    #[command(flatten)]
    client: Client,
}

pub async fn run(options: &Options) -> Result<(), Failure> {
    let trained = options.policy.open(Vec::new())?;
    if let Some(path) = &options.onnx {
        let mut policy = trained.algorithm.policy(Random::new(0, Stream::Evaluation));
        policy.load(&trained.weights).map_err(|error| trained.unusable(error))?;
        covey_disk::replace(path, &[&policy.to_onnx()]).map_err(unwritable)?;
        tracing::info!("saved the policy in {path:?}");
    }
    if let Some(path) = &options.replay {
        let credentials = options.client.credentials()?;
        let shards =
            options.from.iter().map(|address| Shard::remote(address.trim(), &credentials)).collect::<Result<_, _>>()?;
        let segments = covey_learner::read_replay(&options.policy.run, &trained.schema, shards).await?;
        write_steps(path, &trained.schema, &segments)?;
    }
    Ok(())
}

pub fn npz_path(text: &str) -> Result<PathBuf, String> {
    if text.ends_with(".npz") {
        Ok(text.into())
    } else {
        Err("steps are saved for NumPy, so end the name with .npz".into())
    }
}

pub fn write_steps(path: &Path, schema: &Schema, segments: &[Segment]) -> Result<(), Failure> {
    covey_dataset::write(path, schema, segments).map_err(unwritable)?;
    let steps: usize = segments.iter().map(|segment| segment.header.steps).sum();
    tracing::info!("saved {steps} steps in {path:?}");
    Ok(())
}

fn unwritable(error: std::io::Error) -> Failure {
    Failure::other(format!("cannot write {error}"))
}
