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

/// SAC's 2x256 policy at HalfCheetah's sizes.
const TRAIN: &str = "train --algo sac --steps 1e9 --set warmup_steps=0 --set spaces.observation.shape=[17] \
                     --set spaces.action={low=-1,high=1,shape=[6]} --out run";
const OBSERVED: usize = 17;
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
            let connections = (0..clients).map(|_| transport::connection(&server.address, &Default::default()));
            let streams: JoinSet<_> =
                connections.map(|connection| async move { round_trips(connection?, time).await }).collect();
            let trips: Result<Vec<_>, _> = streams.join_all().await.into_iter().collect();
            let mut trips = trips
                .map_err(|status| Failure::other(format!("a stream failed: {}", transport::cause(&status))))?
                .concat();
            trips.sort();
            let [median, slow] = [50, 99].map(|percent| trips[trips.len() * percent / 100].as_secs_f64() * 1e3);
            let rate = trips.len() as f64 / time.as_secs_f64();
            terminal::print(match json {
                true => json!({ "server": name, "clients": clients, "median_ms": median, "p99_ms": slow, "actions_per_second": rate }).to_string(),
                false => format!("{name:<10}{clients:>8}{median:>12.3}{slow:>12.3}{rate:>12.0}"),
            })?;
        }
    }
    Ok(())
}

/// Of a real-time client that asks again as soon as it is answered. There is at least one.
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
        let observation = (0..OBSERVED).map(|element| ((trips.len() + element) as f64).sin()).collect();
        // If the stream has ended, the next line says why.
        let _ = requests.send(v1::ActRequest { observation, real_time: true, ..Default::default() }).await;
        responses.message().await?.ok_or_else(|| Status::aborted("the server closed it"))?;
        trips.extend((started.elapsed() > SETTLE).then(|| sent.elapsed()));
    }
    Ok(trips)
}
