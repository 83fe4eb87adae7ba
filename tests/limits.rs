//! A server's limits on connections, calls and streams: each holds, and its places come back.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use covey_proto::transport::{Connection, connection};
use covey_proto::v1;
use covey_proto::v1::policy_client::PolicyClient;
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered, StreamExt};
use tonic::{Code, Request, Status, Streaming};

use crate::harness::{Process, Sandbox, eventually};

const STREAMS_PER_CONNECTION: usize = 128;

fn connect(address: &str) -> Connection {
    connection(address, &Default::default()).unwrap()
}

/// A server that takes a connection answers HTTP/2's preface with its settings.
fn taken_connection(address: &str) -> Option<TcpStream> {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").ok()?;
    socket.read_exact(&mut [0; 1]).ok().map(|()| socket)
}

#[test]
fn a_server_takes_the_connections_that_it_has_files_for_and_closes_the_rest() {
    let sandbox = Sandbox::new();
    let shard = sandbox.start_with_ulimit("replay --listen 0", "-n 324");
    let address = shard.address();
    let held: Vec<_> = (0..200).map(|_| taken_connection(&address).unwrap()).collect();
    assert!(taken_connection(&address).is_none());
    shard.says("ulimit -n");
    drop(held);
    eventually("a place is free", || sandbox.try_json(&format!("status {address} --json")));

    // A limit that is only soft is raised.
    let shard = sandbox.start_with_ulimit("replay --listen 0", "-Sn 324");
    let held: Option<Vec<_>> = (0..400).map(|_| taken_connection(&shard.address())).collect();
    assert!(held.is_some());
}

/// A call whose request never comes.
async fn unfinished_call(connection: Connection) -> Status {
    let mut client = tonic::client::Grpc::new(connection);
    client.ready().await.unwrap();
    let path = "/covey.v1.Replay/GetStats".parse().unwrap();
    let codec = tonic_prost::ProstCodec::<v1::GetStatsRequest, v1::TableStats>::default();
    client.client_streaming(Request::new(stream::pending()), path, codec).await.unwrap_err()
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_call_past_the_limit_is_refused() {
    let sandbox = Sandbox::new();
    let (_shard, address) = sandbox.shard();
    let connections: Vec<_> = (0..100).map(|_| connect(&address)).collect();
    let mut calls: FuturesUnordered<_> =
        connections.iter().cloned().cycle().take(8192 + 1).map(unfinished_call).collect();
    let refusal = calls.next().await.unwrap();
    assert_eq!((refusal.code(), refusal.message()), (Code::ResourceExhausted, "the server has 8192 calls in progress"));
    sandbox.fail(&format!("status {address}"), 1, &["8192 calls in progress"]);
    assert!(futures::poll!(calls.next()).is_pending());
    drop((calls, connections));
    eventually("a place is free", || sandbox.try_json(&format!("status {address} --json")));
}

fn serve_policy(sandbox: &Sandbox) -> Process {
    sandbox.succeed("train --algo sac --env Pendulum-v1 --steps 1 --set eval.episodes=0 --out run");
    sandbox.start("serve run --listen 0")
}

/// An action stream that stays open until the result is dropped.
async fn open_stream(connection: Connection) -> Result<(Streaming<v1::ActResponse>, impl Send), Status> {
    let (requests, receiver) = tokio::sync::mpsc::channel(1);
    let responses = PolicyClient::new(connection).act(tokio_stream::wrappers::ReceiverStream::new(receiver)).await?;
    Ok((responses.into_inner(), requests))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connections_streams_past_the_limit_wait_for_one_to_end() {
    let sandbox = Sandbox::new();
    let server = serve_policy(&sandbox);
    let connection = connect(&server.address());
    let mut streams = Vec::new();
    for _ in 0..STREAMS_PER_CONNECTION {
        streams.push(open_stream(connection.clone()).await.unwrap());
    }
    let mut one_more = std::pin::pin!(open_stream(connection));
    assert!(tokio::time::timeout(Duration::from_millis(500), &mut one_more).await.is_err());
    assert!(open_stream(connect(&server.address())).await.is_ok());
    streams.pop();
    assert!(one_more.await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_action_stream_past_the_limit_is_refused() {
    let sandbox = Sandbox::new();
    let server = serve_policy(&sandbox);
    let address = server.address();
    let connections: Vec<_> = (0..64).map(|_| connect(&address)).collect();
    let mut streams = join_all(connections.iter().cloned().cycle().take(4096).map(open_stream)).await;
    assert!(streams.iter().all(Result::is_ok));
    let refusal = open_stream(connect(&address)).await.err().unwrap();
    assert_eq!(
        (refusal.code(), refusal.message()),
        (Code::ResourceExhausted, "the server has 4096 action streams open")
    );
    streams.pop();
    let runtime = tokio::runtime::Handle::current();
    tokio::task::block_in_place(|| {
        eventually("a place is free", || runtime.block_on(open_stream(connect(&address))).ok())
    });
}
