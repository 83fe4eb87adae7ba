//! Making the tables that `replay.dataset_share` draws from, and keeping the dataset in its own whatever the shards lose.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::{Invalid, TableSpec, require, v1};
use covey_replay::{ReplayError, ShardCount, Table, drop_table};

use crate::error::LearnerError;
use crate::learner::dataset::Dataset;
use crate::run::Run;
use crate::run::demonstrations::Demonstrations;
use crate::settings::Settings;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Finds or creates the tables beside the run's `own`. That of the dataset has room for `dataset_steps`.
pub async fn open(
    settings: &Settings,
    own: &Table,
    dataset_steps: u64,
    patience: Duration,
) -> Result<Demonstrations, LearnerError> {
    let spec = own.spec();
    let open_table = async |name: String, steps: u64, n_step: usize| {
        let capacity = steps.max((spec.shards * (n_step + spec.frame_stack - 1)) as u64);
        let spec = TableSpec { name, capacity, n_step, ..spec.clone() };
        let counts = vec![ShardCount::default(); spec.shards];
        Table::reopen(spec, own.shards().to_vec(), &counts, patience).await.map(Arc::new)
    };
    let dataset = async {
        if dataset_steps == 0 {
            return Ok(None);
        }
        open_table(TableSpec::dataset_of(&spec.name), dataset_steps, spec.n_step).await.map(Some)
    };
    // The steps after a correction are the policy's, so its row spans one step.
    let corrections = open_table(TableSpec::corrections_of(&spec.name), settings.run.replay.max_corrections, 1);
    let (dataset, corrections) = tokio::try_join!(dataset, corrections).map_err(with_remedy)?;
    require!(
        own.corrections().is_some(),
        "a replay shard knows of no corrections, which replay.dataset_share needs; upgrade covey there"
    );
    Ok(Demonstrations { dataset, dataset_steps, corrections: Some(corrections), ..Demonstrations::default() })
}

fn with_remedy(error: ReplayError) -> LearnerError {
    if !error.is_bad_setting {
        return error.into();
    }
    Invalid(format!("the dataset and replay.max_corrections take room beside replay.capacity; {error}")).into()
}

/// Gives its part of the dataset to every reachable shard that lacks some. The file is read unless it has been already.
pub async fn load_where_missing(
    demonstrations: &Demonstrations,
    settings: &Settings,
    already_read: Option<Dataset>,
    patience: Duration,
) -> Result<(), LearnerError> {
    let Some(table) = &demonstrations.dataset else { return Ok(()) };
    let accepted = |shard: &v1::ShardStatus| Some(shard.stats.as_ref().filter(|_| shard.reachable)?.accepted);
    let mut empty_shards = Vec::new();
    for (shard, accepted) in table.status().iter().map(accepted).enumerate() {
        match accepted.filter(|&steps| steps < demonstrations.steps_on(shard)) {
            None => continue,
            Some(0) => {}
            // A load was cut off, or the end of the shard's log was lost.
            Some(_) => {
                drop_table(&table.spec().name, &table.shards()[shard..=shard]).await;
                table.refresh().await;
                table.revive().await;
            }
        }
        empty_shards.push(shard);
    }
    if empty_shards.is_empty() {
        return Ok(());
    }
    let dataset = match already_read {
        Some(dataset) => dataset,
        None => Dataset::read_on_thread(settings, &table.spec().schema).await?,
    };
    require!(
        dataset.steps() == demonstrations.dataset_steps,
        "a shard has lost its part of the dataset, and {:?} now has {} steps in place of {}; put the file back, and resume",
        settings.run.dataset,
        dataset.steps(),
        demonstrations.dataset_steps
    );
    dataset.load(table, &empty_shards, patience).await?;
    Ok(())
}

/// Loads the dataset again for any shard that comes back without it. It returns only if the file has changed or gone.
pub async fn keep_loaded(run: &Run, patience: Duration) -> LearnerError {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        match load_where_missing(&run.demonstrations, &run.settings, None, patience).await {
            Ok(()) => {}
            // The shard has gone again, which the monitor watches.
            Err(LearnerError::Replay(error)) => tracing::warn!("the dataset is not loaded again yet: {error}"),
            Err(error) => return error,
        }
    }
}
