//! `covey act`: a trained policy behind standard input and output. It is how `covey.load` acts, and is not for users.
//!
//! It first writes a line of JSON that describes the policy. A request is a little-endian u32 count of rows, a byte that
//! is 1 for an exploring action, and a column for each observation field, frames stacked. The answer is a column of
//! actions. For a policy with memory, a column of its states ends both.

use std::io::{self, BufReader, ErrorKind, Read, Write};

use clap::Args;
use covey_agents::{Mode, Policy, Random, Stream};
use covey_proto::MAX_MESSAGE_BYTES;
use serde_json::json;

use crate::failure::Failure;
use crate::trained_policy::PolicyChoice;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    policy: PolicyChoice,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let trained = options.policy.open(Vec::new())?;
    let acting = trained.settings.acting();
    let mut policy = trained.algorithm.policy(Random::new(acting.seed, Stream::Evaluation));
    policy.load(&trained.weights).map_err(|error| trained.unusable(error))?;
    *policy.random() = Random::new(acting.seed, Stream::Noise);

    let description = json!({
        "schema": trained.schema,
        "frame_stack": acting.frame_stack,
        "action_dtype": trained.settings.table()["detected"]["action_dtype"].as_str(),
        "state_bytes": trained.algorithm.state_bytes(),
        "checksum": crc32fast::hash(&trained.weights.encode()?),
        "max_bytes": MAX_MESSAGE_BYTES,
    });
    let stacks = trained.schema.observation().iter().map(|field| field.row_bytes() * acting.frame_stack);
    let row_bytes: Vec<_> = stacks.chain([trained.algorithm.state_bytes()]).filter(|&bytes| bytes > 0).collect();
    match answer_requests(policy.as_mut(), &description.to_string(), &row_bytes) {
        Err(error) if ![ErrorKind::UnexpectedEof, ErrorKind::BrokenPipe].contains(&error.kind()) => {
            Err(Failure::other(error))
        }
        _ => Ok(()),
    }
}

fn answer_requests(policy: &mut dyn Policy, description: &str, row_bytes: &[usize]) -> io::Result<()> {
    let mut input = BufReader::new(io::stdin().lock());
    let mut output = io::stdout().lock();
    writeln!(output, "{description}")?;
    let mut columns = vec![Vec::new(); row_bytes.len()];
    loop {
        output.flush()?;
        let mut header = [0; 5];
        input.read_exact(&mut header)?;
        let [rows @ .., explores] = header;
        let rows = u32::from_le_bytes(rows) as usize;
        if rows == 0 || rows.saturating_mul(row_bytes.iter().sum()) > MAX_MESSAGE_BYTES {
            return Err(io::Error::other(format!("a request for {rows} rows is empty or too large")));
        }
        for (column, row_bytes) in columns.iter_mut().zip(row_bytes) {
            column.resize(rows * row_bytes, 0);
            input.read_exact(column)?;
        }
        let mode = if explores == 1 { Mode::Explore { env_steps: u64::MAX } } else { Mode::Evaluate };
        let decision = policy.decide(&columns, rows, mode);
        output.write_all(&[decision.actions, decision.states].concat())?;
    }
}
