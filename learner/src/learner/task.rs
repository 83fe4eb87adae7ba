//! Meeting a run's task: opening its environment, reading its dataset, and adapting the settings to them.

use covey_actor::{Environments, EpisodeLength, open_environments};
use covey_proto::Schema;
use tokio_util::sync::CancellationToken;

use crate::error::LearnerError;
use crate::learner::dataset::Dataset;
use crate::settings::Settings;

pub struct Task {
    /// The run's settings, with nothing left to choose.
    pub settings: Settings,
    pub schema: Schema,
    /// The environments for evaluation, if the run has any.
    pub envs: Option<Box<dyn Environments>>,
    /// Whether the environment's copies can give their state, for checkpoints.
    pub has_env_state: bool,
    /// The dataset, if the settings had to be adapted to it. Otherwise it has not been read yet.
    pub dataset: Option<Dataset>,
}

impl Task {
    /// A run that is resumed keeps what was detected when it was new. It blocks.
    pub fn open(settings: Settings, is_new: bool, stop: &CancellationToken) -> Result<Self, LearnerError> {
        let settings = if is_new && settings.spaces.is_some() { settings.detecting_in_spaces()? } else { settings };
        let (settings, schema, envs) = match settings.spaces.clone() {
            Some(declared) => (settings, declared, None),
            None => {
                let (settings, envs) = if is_new {
                    settings.detecting(stop)?
                } else {
                    let envs = open_environments(&settings.acting, stop)?;
                    (settings, envs)
                };
                envs.traits().log(&settings.acting);
                (settings, envs.schema().clone(), Some(envs))
            }
        };
        let has_env_state = envs.as_ref().is_some_and(|envs| envs.state().is_some());
        let mut task = Self { settings, schema, envs, has_env_state, dataset: None };
        if task.settings.awaits_task() {
            let episode = task.episode_length()?;
            task.settings = task.settings.adapted(&task.schema, episode)?;
            tracing::info!("{}", task.settings.describe_choices(episode));
        }
        task.close_if_unused();
        Ok(task)
    }

    /// Closes the environments of a run that evaluates nothing, so that an actor's copy can be the only one.
    fn close_if_unused(&mut self) {
        if !self.settings.evaluates() {
            self.envs = None;
        }
    }

    fn episode_length(&mut self) -> Result<EpisodeLength, LearnerError> {
        let settings = &self.settings;
        // A user who has switched the warm-up off may have hardware that cannot take random actions.
        let may_play_at_random = !settings.is_offline() && !settings.refuses_random_actions();
        if let Some(envs) = self.envs.as_mut().filter(|_| may_play_at_random) {
            return Ok(EpisodeLength::survey(envs.as_mut(), &settings.acting)?);
        }
        let time_limit = self.envs.as_ref().and_then(|envs| envs.time_limit());
        if settings.has_dataset() && time_limit.is_none() {
            return Ok(self.dataset.insert(Dataset::read(settings, &self.schema)?).episode_length());
        }
        Ok(EpisodeLength::of(&[], time_limit))
    }
}
