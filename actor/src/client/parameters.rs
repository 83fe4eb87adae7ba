//! Receiving the learner's parameters in the background, keeping only the newest.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::{Version, transport, v1};
use covey_replay::Shard;
use tokio::sync::watch;
use tokio_stream::StreamExt;
use tonic::Status;

use crate::client::link::LearnerLink;
use crate::client::membership::Membership;

/// A whole snapshot, still encoded. Version 0 stands for none yet.
#[derive(Clone, Default)]
pub struct EncodedParameters {
    pub version: Version,
    pub bytes: Arc<Vec<u8>>,
}

/// Who acts on the parameters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Among many actors, it needs them only when it has an allowance.
    ThisActor,
    AllActionStreams,
}

/// Follows the run's parameters, reconnecting as needed, until the receiver is dropped.
/// A restarted learner may know the shards by other addresses, so each connection asks for those too.
pub fn subscribe(membership: &Membership, audience: Audience) -> watch::Receiver<EncodedParameters> {
    let learner = membership.learner.clone();
    let shards = membership.shards.clone();
    let rejoin = v1::JoinRequest { run: membership.run.clone(), actor: Some(membership.id) };
    let (sender, receiver) = watch::channel(EncodedParameters::default());
    tokio::spawn(async move {
        let follow_forever = async {
            loop {
                // The acting loop reports a learner that stays away.
                if let Err(status) = follow(&learner, &rejoin, audience, &shards, &sender).await {
                    tracing::debug!("the stream of parameters broke: {}", transport::cause(&status));
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        };
        tokio::select! {
            () = sender.closed() => {}
            () = follow_forever => {}
        }
    });
    receiver
}

async fn follow(
    learner: &LearnerLink,
    rejoin: &v1::JoinRequest,
    audience: Audience,
    shards: &[Shard],
    newest: &watch::Sender<EncodedParameters>,
) -> Result<(), Status> {
    let addresses = learner.join(rejoin.clone()).await?.shards;
    for (shard, address) in shards.iter().zip(addresses) {
        shard.move_to(&address)?;
    }
    let actor = rejoin.actor.filter(|_| audience == Audience::ThisActor);
    let mut chunks = learner.watch_parameters(v1::WatchParametersRequest { run: rejoin.run.clone(), actor }).await?;
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        if chunk.offset != bytes.len() as u64 || chunk.offset + chunk.data.len() as u64 > chunk.total_bytes {
            return Err(Status::data_loss("a chunk of parameters came out of order"));
        }
        bytes.extend_from_slice(&chunk.data);
        if bytes.len() as u64 == chunk.total_bytes {
            let version = chunk.version.unwrap_or_default();
            newest.send_replace(EncodedParameters { version, bytes: Arc::new(std::mem::take(&mut bytes)) });
        }
    }
    Ok(())
}
