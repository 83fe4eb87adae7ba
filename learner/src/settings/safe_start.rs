//! The settings of a run that must never play a uniformly random action.

use covey_proto::{Invalid, require};
use toml::Table;

use super::Settings;
use super::layers::{self, Leaf};

/// Each of these is the chance of a uniformly random action, in the methods that have it.
const RANDOM_SHARES: [&str; 4] =
    ["exploration.epsilon_start", "exploration.epsilon_end", "denoising.random_share", "eval.epsilon"];
const MAX_PRETRAIN_UPDATES: u64 = 1_000_000_000;

/// Under `safe_start`, sets every chance of a random action to 0. A file may be another run's, so only a flag that
/// asks for such a chance is an error.
pub fn rule_out_random_actions(settings: &mut Table, flags: &[Leaf]) -> Result<(), Invalid> {
    if settings.get("safe_start") != Some(&true.into()) {
        return Ok(());
    }
    for key in RANDOM_SHARES {
        let Some(share) = layers::get(settings, key).and_then(toml::Value::as_float) else { continue };
        require!(
            share == 0.0 || flags.iter().all(|(flag, _)| flag != key),
            "{key} is {share}, but safe_start allows no random action; leave it out, or set safe_start = false"
        );
        layers::assign(settings, key, 0.0.into());
    }
    Ok(())
}

impl Settings {
    pub(super) fn check_safe_start(&self) -> Result<(), Invalid> {
        require!(
            !self.run.safe_start || self.has_dataset() || !self.run.init.is_empty(),
            "safe_start needs something to act on, since an untrained policy is as good as random; pass --dataset or --init"
        );
        let updates = self.run.pretrain_updates;
        require!(
            (1..=MAX_PRETRAIN_UPDATES).contains(&updates),
            "pretrain_updates is {updates}; it must be 1 to {MAX_PRETRAIN_UPDATES}"
        );
        Ok(())
    }

    /// The updates in which a new run imitates its dataset, before it acts.
    pub(crate) fn pretrain_updates(&self) -> u64 {
        let needs_pretraining = self.run.safe_start && self.run.init.is_empty() && !self.is_offline();
        if needs_pretraining { self.run.pretrain_updates } else { 0 }
    }
}
