//! Times round trips on the action stream of real processes, over loopback gRPC.

use std::time::{Duration, Instant};

use covey_proto::transport::{self, Connection};
use covey_proto::v1::{self, policy_client::PolicyClient};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::server::Server;
use crate::failure::Failure;
use crate::scratch::scratch_folder;
use crate::terminal;

/// The arguments that train SAC's 2x256 policy at HalfCheetah's sizes.
const TRAIN: &str = "train --algo sac --steps 1e9 --set warmup_steps=0 --set spaces.observation.shape=[17] \
                     --set spaces.action={low=-1,high=1,shape=[6]} --out run";
const OBSERVATION_SIZE: usize = 17;
/// The round trips of this first stretch are left out.
const SETTLE: Duration = Duration::from_millis(500);

pub async fn run(time: Duration, json: bool) -> Result<(), Failure> {
    if !json {
        terminal::print(format!(
            "{:<10}{:>8}{:>12}{:>12}{:>12}",
            "server", "clients", "median ms", "99% ms", "actions/s"
        ))?;
    }
    let folder = scratch_folder()?;
    for (name, arguments) in [("training", TRAIN), ("serving", "serve run")] {
        let server = Server::start(arguments, &folder)?;
        for clients in [1, 16] {
            let latencies = sorted_latencies(&server, clients, time).await?;
            let percentile_ms = |percent: usize| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e3;
            let median_ms = percentile_ms(50);
            let p99_ms = percentile_ms(99);
            let actions_per_second = latencies.len() as f64 / time.as_secs_f64();
            if json {
                terminal::print(json!({
                    "server": name,
                    "clients": clients,
                    "median_ms": median_ms,
                    "p99_ms": p99_ms,
                    "actions_per_second": actions_per_second,
                }))?;
            } else {
                terminal::print(format!(
                    "{name:<10}{clients:>8}{median_ms:>12.3}{p99_ms:>12.3}{actions_per_second:>12.0}"
                ))?;
            }
        }
    }
    Ok(())
}

/// The round trips of this many clients at once, the shortest first.
async fn sorted_latencies(server: &Server, clients: usize, time: Duration) -> Result<Vec<Duration>, Failure> {
    let mut streams = JoinSet::new();
    for _ in 0..clients {
        let connection = transport::connection(&server.address, &Default::default());
        streams.spawn(async move { round_trips(connection?, time).await });
    }
    let failed = |status| Failure::other(format!("a stream failed: {}", transport::cause(&status)));
    let mut latencies = Vec::new();
    for outcome in streams.join_all().await {
        latencies.extend(outcome.map_err(failed)?);
    }
    latencies.sort();
    Ok(latencies)
}

/// The round trips of a real-time client that asks again as soon as it is answered. There is at least one.
async fn round_trips(connection: Connection, time: Duration) -> Result<Vec<Duration>, Status> {
    let mut client = PolicyClient::new(connection);
    let (requests, queue) = mpsc::channel(1);
    let is_up = || {
        let mut client = client.clone();
        async move { client.get_schema(v1::GetSchemaRequest {}).await }
    };
    transport::retry("the server", Duration::from_secs(30), is_up).await?;
    let mut responses = client.act(ReceiverStream::new(queue)).await?.into_inner();
    let started = Instant::now();
    let mut trips = Vec::new();
    while trips.is_empty() || started.elapsed() < SETTLE + time {
        let sent = Instant::now();
        let observation = (0..OBSERVATION_SIZE).map(|element| ((trips.len() + element) as f64).sin()).collect();
        // If the stream has ended, the next line says why.
        let _ = requests.send(v1::ActRequest { observation, real_time: true, ..Default::default() }).await;
        responses.message().await?.ok_or_else(|| Status::aborted("the server closed it"))?;
        if started.elapsed() > SETTLE {
            trips.push(sent.elapsed());
        }
    }
    Ok(trips)
}
