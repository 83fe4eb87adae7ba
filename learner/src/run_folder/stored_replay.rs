//! Reading a run's replay from outside the run.

use std::path::Path;

use covey_proto::{Invalid, Schema, Segment, require};
use covey_replay::{ReplayService, Shard, SyncPolicy};

use crate::error::LearnerError;
use crate::run_folder::REPLAY_FOLDER;
use crate::run_folder::record::RunRecord;

/// Every step that the run in `folder` has on these `shards` or, given none, in the folder itself.
pub async fn read_replay(folder: &Path, schema: &Schema, mut shards: Vec<Shard>) -> Result<Vec<Segment>, LearnerError> {
    let record = RunRecord::read(folder)?.ok_or_else(|| Invalid(format!("there is no run in {folder:?}")))?;
    if shards.is_empty() {
        let shard_folders = (0..).map(|shard| folder.join(REPLAY_FOLDER).join(format!("{shard}")));
        for shard_folder in shard_folders.take_while(|path| path.is_dir()) {
            shards.push(Shard::local(ReplayService::on_disk(&shard_folder, SyncPolicy::Checkpoints)?));
        }
    }
    require!(!shards.is_empty(), "the run keeps no replay in {folder:?}; if it is on shards, name them with --from");
    let mut segments = Vec::new();
    for shard in shards {
        segments.extend(shard.read_all(&record.run, schema).await?);
    }
    require!(!segments.is_empty(), "the run's replay is empty; an on-policy run keeps none");
    Ok(segments)
}
