//! `covey status`: what a running learner or shard is doing.

use clap::Args;
use covey_actor::{LearnerLink, format_return};
use covey_proto::transport::{cause, printable};
use covey_proto::v1::{self, RunState};
use covey_replay::Shard;
use serde_json::{Value, json};

use crate::access::Client;
use crate::failure::Failure;
use crate::terminal;

#[derive(Args)]
pub struct Options {
    /// A learner or a replay shard
    #[arg(value_name = "HOST:PORT")]
    address: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub async fn run(Options { address, json, client }: &Options) -> Result<(), Failure> {
    let credentials = client.credentials()?;
    let failed = |status| Failure::other(format!("cannot get the status of {address}: {}", cause(&status)));
    let text = match LearnerLink::remote(address, &credentials)?.get_status(v1::GetStatusRequest {}).await {
        Ok(run) => {
            if *json {
                format!("{:#}", run_json(&run))
            } else {
                run_text(&run)
            }
        }
        // A process that has no learner's service is taken for a shard.
        Err(status) if status.code() == tonic::Code::Unimplemented => {
            let shard = Shard::remote(address, &credentials)?;
            let tables = shard.list_tables(v1::ListTablesRequest {}).await.map_err(failed)?.tables;
            if *json { format!("{:#}", replay_json(&tables)) } else { replay_text(&tables) }
        }
        Err(status) => return Err(failed(status)),
    };
    terminal::print(text)
}

fn replay_json(tables: &[v1::TableStats]) -> Value {
    json!({ "role": "replay", "tables": tables.iter().map(table_json).collect::<Value>() })
}

fn replay_text(tables: &[v1::TableStats]) -> String {
    let lines = tables.iter().map(|stats| format!("\n  table {}: {}", printable(&stats.table), table_text(stats)));
    format!("replay shard with {} tables{}", tables.len(), lines.collect::<String>())
}

fn state(run: &v1::RunStatus) -> &'static str {
    match run.state() {
        RunState::Unspecified => "starting",
        RunState::Running => "running",
        RunState::Done => "finishing",
        RunState::Failed => "failed",
    }
}

fn table_json(stats: &v1::TableStats) -> Value {
    json!({
        "table": stats.table,
        "capacity": stats.capacity,
        "accepted": stats.accepted,
        "stored": stats.stored,
        "evicted": stats.evicted,
        "consumed": stats.consumed,
        "sampleable": stats.sampleable,
    })
}

fn table_text(v1::TableStats { capacity, stored, evicted, .. }: &v1::TableStats) -> String {
    format!("{stored} of {capacity} steps stored, {evicted} evicted")
}

fn shard_json(shard: &v1::ShardStatus) -> Value {
    let mut value = table_json(&shard.stats.clone().unwrap_or_default());
    value["address"] = json!(shard.address);
    value["reachable"] = json!(shard.reachable);
    value["lost"] = json!(shard.lost);
    value
}

fn actor_json(actor: &v1::ActorStatus) -> Value {
    json!({
        "actor": actor.actor,
        "envs": actor.envs,
        "steps": actor.steps,
        "steps_in_doubt": actor.steps_in_doubt,
        "policy_lag": actor.policy_lag,
        "waiting": actor.waiting,
    })
}

fn run_json(run: &v1::RunStatus) -> Value {
    json!({
        "role": "learner",
        "run": run.run,
        "algo": run.algo,
        "env": run.env,
        "state": state(run),
        "env_steps": run.env_steps,
        "total_steps": run.total_steps,
        "updates": run.updates,
        "updates_waived": run.updates_waived,
        "steps_dropped": run.steps_dropped,
        "waiting_for": Some(&run.waiting_for).filter(|what| !what.is_empty()),
        "limit": run.limit,
        "evaluating": Some(&run.evaluating).filter(|what| !what.is_empty()),
        "advice": run.advice,
        "updates_per_step": run.updates_per_step,
        "steps_per_second": run.steps_per_second,
        "updates_per_second": run.updates_per_second,
        "train_return_mean": run.train_return,
        "eval_return_mean": run.eval_return,
        "shards": run.shards.iter().map(shard_json).collect::<Value>(),
        "actors": run.actors.iter().map(actor_json).collect::<Value>(),
    })
}

fn run_text(run: &v1::RunStatus) -> String {
    if run.state() == RunState::Unspecified {
        return printable(&format!("learner, starting: waiting for {}", run.waiting_for));
    }
    let mut lines = vec![format!("learner of run {}: {} on {}, {}", run.run, run.algo, run.env, state(run))];
    lines.push(format!("{} of {} steps, {} updates", run.env_steps, run.total_steps, run.updates));
    if run.updates_waived > 0 {
        lines.push(format!("{} updates waived, to keep up with real-time clients", run.updates_waived));
    }
    if run.steps_dropped > 0 {
        lines.push(format!("{} steps dropped, which no round could use", run.steps_dropped));
    }
    for (name, value) in [("training", run.train_return), ("evaluation", run.eval_return)] {
        if let Some(value) = value {
            lines.push(format!("{name} return {}", format_return(value)));
        }
    }
    if !run.evaluating.is_empty() {
        lines.push(run.evaluating.clone());
    }
    if !run.waiting_for.is_empty() {
        lines.push(format!("waiting for {}", run.waiting_for));
    }
    lines.push(run.limit.clone());
    lines.extend(run.advice.clone());
    for v1::ShardStatus { address, reachable, stats, lost } in &run.shards {
        let note = if *reachable { "" } else { " (out of reach)" };
        let note = if *lost > 0 { format!("{note} ({lost} steps lost in restarts)") } else { note.into() };
        lines.push(format!("shard {address}{note}: {}", table_text(&stats.clone().unwrap_or_default())));
    }
    for v1::ActorStatus { actor, envs, steps, policy_lag, waiting, .. } in &run.actors {
        let note = if *waiting { ", waiting for the learner" } else { "" };
        lines.push(format!(
            "actor {actor}: {steps} steps in {envs} environments, parameters {policy_lag} updates old{note}"
        ));
    }
    lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n  ")
}
