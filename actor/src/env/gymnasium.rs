//! Any Gymnasium environment: spreading its copies over Python processes, and restarting one that fails.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covey_agents::{Random, Stream};
use covey_proto::{Schema, v1};
use tokio_util::sync::CancellationToken;

use super::host::{Description, Host};
use super::sharing::{Sharing, SharingTrial};
use super::{EnvError, EnvTraits, Environments, Observation, Outcome, Step};
use crate::settings::{ActingSettings, MAX_ENV_PROCESSES};

/// Copies whose steps take this long are worth a process each, up to [`MAX_PROCESSES_FOR_SPEED`].
const SLOW_STEP: Duration = Duration::from_millis(1);
const MAX_PROCESSES_FOR_SPEED: usize = 64;
/// With this many processes, no two copies share one.
const NEVER_SHARED: usize = usize::MAX;

pub struct Gymnasium {
    settings: ActingSettings,
    video: Option<PathBuf>,
    stop: CancellationToken,
    description: Description,
    /// Copy k is in process k modulo this. It is decided when a second copy is first asked for.
    process_count: Option<usize>,
    processes: Vec<Process>,
    copies: Vec<CopyState>,
}

#[derive(Default)]
struct Process {
    /// It is `None` until the process is next needed.
    host: Option<Host>,
    restarts: u32,
}

#[derive(Clone, Copy, Default)]
struct CopyState {
    /// The latest seed that the copy was given.
    seed: u32,
    /// Whether it has ever been reset.
    has_started: bool,
    /// Whether it has been reset since its process last started.
    is_live: bool,
}

/// For each process, the rows of a request that are for its copies.
type RowsByProcess = BTreeMap<usize, Vec<usize>>;

impl Gymnasium {
    pub fn start(settings: &ActingSettings, video: Option<&Path>, stop: &CancellationToken) -> Result<Self, EnvError> {
        let mut host = Host::launch(settings, video, [settings.copy_owner, 0, 0], stop)?;
        let description = host.describe().map_err(|error| error.while_starting(0))?;
        let is_vector = description.traits.vector_size.is_some();
        // Any further process takes what the first one has found.
        let mut settings = settings.clone();
        settings.looks_for_masks = false;
        settings.detected.action_mask = description.schema.mask().is_some();
        Ok(Self {
            video: video.map(Path::to_owned),
            stop: stop.clone(),
            description,
            process_count: if is_vector { Some(1) } else { Some(settings.env_processes).filter(|&count| count > 0) },
            processes: vec![Process { host: Some(host), restarts: 0 }],
            copies: Vec::new(),
            settings,
        })
    }

    fn failed(&self, cause: impl Into<String>) -> EnvError {
        EnvError::failed(self.settings.env_label(), cause)
    }

    /// The copy's process, and its number there.
    fn place(&self, copy: usize) -> (usize, usize) {
        let count = self.process_count.unwrap_or(1);
        (copy % count, copy / count)
    }

    fn by_process(&self, copies: impl Iterator<Item = (usize, usize)>) -> RowsByProcess {
        let mut rows = RowsByProcess::new();
        for (row, copy) in copies {
            rows.entry(self.place(copy).0).or_default().push(row);
        }
        rows
    }

    /// Decides how many processes the copies get, if the time for that has come, and makes room for these.
    fn admit(&mut self, copies: &[(usize, Option<u32>)]) -> Result<(), EnvError> {
        let Some(last) = copies.iter().map(|&(copy, _)| copy).max() else { return Ok(()) };
        if last > 0 && self.process_count.is_none() {
            // The trial plays in the first copy, so that one must be about to start afresh.
            let is_free = copies.iter().any(|&(copy, seed)| copy == 0 && seed.is_some());
            let trial = if is_free { self.try_sharing()? } else { None };
            self.process_count = Some(match trial.filter(|trial| trial.sharing == Sharing::Safe) {
                Some(trial) if trial.step_time < SLOW_STEP => 1,
                Some(_) => MAX_PROCESSES_FOR_SPEED,
                None => NEVER_SHARED,
            });
        }
        let needed = (last + 1).min(self.process_count.unwrap_or(1));
        if needed > MAX_ENV_PROCESSES {
            let problem = format!(
                "its copies are not known to be safe in one process, and {needed} processes are over the limit of \
                 {MAX_ENV_PROCESSES}. Lower envs and eval.envs or, if copies can share a process, set env_processes"
            );
            return Err(EnvError::bad_setting(self.settings.env_label(), problem));
        }
        self.processes.resize_with(needed.max(self.processes.len()), Process::default);
        self.copies.resize(self.copies.len().max(last + 1), CopyState::default());
        Ok(())
    }

    /// Starts those of these processes that are not running, side by side. Returns the ones that failed.
    fn launch(&mut self, processes: impl Iterator<Item = usize>) -> Result<Vec<(usize, EnvError)>, EnvError> {
        let mut launched = Vec::new();
        for process in processes.filter(|&process| self.processes[process].host.is_none()) {
            let identity = [self.settings.copy_owner, process as u64, self.processes[process].restarts.into()];
            let video = self.video.as_deref().filter(|_| process == 0);
            launched.push((process, Host::launch(&self.settings, video, identity, &self.stop)?));
        }
        let mut failures = Vec::new();
        for (process, mut host) in launched {
            match host.describe() {
                Ok(description) if description.schema == self.description.schema => {
                    self.processes[process].host = Some(host);
                }
                Ok(_) => return Err(self.failed("two of its copies have different spaces")),
                Err(error) => failures.push((process, error)),
            }
        }
        Ok(failures)
    }

    /// Ends a process that has failed, so that another takes its place, or gives the error back if none may.
    fn give_up(&mut self, process: usize, error: EnvError) -> Result<(), EnvError> {
        let in_process = (0..self.copies.len()).filter(|&copy| self.place(copy).0 == process);
        if let Some(copy) = in_process.clone().find(|&copy| !self.copies[copy].has_started) {
            return Err(error.while_starting(copy));
        }
        let limit = self.settings.env_restarts;
        let restarts = self.processes[process].restarts;
        if error.is_bad_setting || self.stop.is_cancelled() || self.video.is_some() {
            return Err(error);
        } else if limit == 0 {
            return Err(error.with_note("If it fails only now and then, env_restarts restarts it."));
        } else if restarts == limit {
            return Err(error.with_note(&format!("It has been restarted {limit} times, which is env_restarts.")));
        }
        tracing::warn!("{error}\nIts episode is truncated, and it is restarted ({} of {limit}).", restarts + 1);
        for copy in in_process.collect::<Vec<_>>() {
            self.copies[copy].is_live = false;
        }
        self.processes[process] = Process { host: None, restarts: restarts + 1 };
        Ok(())
    }

    /// A restarted copy needs a seed, and one that it has not played yet.
    fn seed_for(&mut self, copy: usize, given: Option<u32>) -> Option<u32> {
        let state = &mut self.copies[copy];
        let is_restarted = state.has_started && !state.is_live;
        let seed = given.or(is_restarted.then(|| Random::new(state.seed.into(), Stream::Environment).env_seed()));
        state.seed = seed.unwrap_or(state.seed);
        seed
    }

    /// Tries once to reset the copies whose `firsts` are still missing.
    fn try_reset(
        &mut self,
        copies: &[(usize, Option<u32>)],
        firsts: &mut [Option<Observation>],
    ) -> Result<(), EnvError> {
        let missing = (0..copies.len()).filter(|&row| firsts[row].is_none());
        let rows = self.by_process(missing.map(|row| (row, copies[row].0)));
        let mut failures = self.launch(rows.keys().copied())?;
        for (&process, rows) in &rows {
            let local = |&row: &usize| {
                let (copy, seed) = copies[row];
                (self.place(copy).1, self.seed_for(copy, seed))
            };
            let request: Vec<_> = rows.iter().map(local).collect();
            if let Some(host) = &mut self.processes[process].host {
                host.ask_to_reset(&request);
            }
        }
        for (&process, rows) in &rows {
            let Some(host) = &mut self.processes[process].host else { continue };
            let makes_copies = rows.iter().any(|&row| !self.copies[copies[row].0].is_live);
            match host.await_reset(&self.description.schema, rows.len(), makes_copies) {
                Ok(observations) => {
                    for (&row, observation) in rows.iter().zip(observations) {
                        firsts[row] = Some(observation);
                        let state = &mut self.copies[copies[row].0];
                        *state = CopyState { has_started: true, is_live: true, ..*state };
                    }
                }
                Err(error) => failures.push((process, error)),
            }
        }
        failures.into_iter().try_for_each(|(process, error)| self.give_up(process, error))
    }

    fn first_host(&mut self) -> Result<&mut Host, EnvError> {
        if let Some((_, error)) = self.launch([0].into_iter())?.pop() {
            return Err(error);
        }
        Ok(self.processes[0].host.as_mut().expect("it was just launched"))
    }
}

impl Environments for Gymnasium {
    fn schema(&self) -> &Schema {
        &self.description.schema
    }

    fn time_limit(&self) -> Option<u64> {
        self.description.time_limit
    }

    fn traits(&self) -> EnvTraits {
        self.description.traits.clone()
    }

    fn reset(&mut self, envs: &[(usize, Option<u32>)]) -> Result<Vec<Observation>, EnvError> {
        self.admit(envs)?;
        let mut firsts = vec![None; envs.len()];
        while firsts.contains(&None) {
            self.try_reset(envs, &mut firsts)?;
        }
        Ok(firsts.into_iter().flatten().collect())
    }

    fn step(&mut self, envs: &[usize], actions: &[u8]) -> Result<Vec<Outcome>, EnvError> {
        let outcomes: Option<Vec<_>> = self.advance(envs, actions)?.into_iter().map(|step| step.outcome).collect();
        outcomes.ok_or_else(|| self.failed("a copy was restarted, and did not take its step"))
    }

    fn advance(&mut self, envs: &[usize], actions: &[u8]) -> Result<Vec<Step>, EnvError> {
        let action_bytes = self.description.schema.action().row_bytes();
        let is_live = |copy: usize| self.copies.get(copy).is_some_and(|state| state.is_live);
        let rows = self.by_process(envs.iter().copied().enumerate().filter(|&(_, copy)| is_live(copy)));
        for (&process, rows) in &rows {
            let local: Vec<_> = rows.iter().map(|&row| self.place(envs[row]).1).collect();
            let actions: Vec<_> = rows.iter().map(|row| &actions[row * action_bytes..][..action_bytes]).collect();
            if let Some(host) = &mut self.processes[process].host {
                host.ask_to_step(&local, &actions.concat());
            }
        }
        let mut steps = vec![Step::default(); envs.len()];
        let mut failures = Vec::new();
        for (&process, rows) in &rows {
            let Some(host) = &mut self.processes[process].host else { continue };
            match host.await_step(&self.description.schema, rows.len()) {
                Ok(taken) => rows.iter().zip(taken).for_each(|(&row, step)| steps[row] = step),
                Err(error) => failures.push((process, error)),
            }
        }
        failures.into_iter().try_for_each(|(process, error)| self.give_up(process, error))?;

        let is_lost = |step: &Step| step.outcome.is_none() && step.next_episode.is_none() && step.absence.is_none();
        let lost_rows: Vec<usize> = (0..envs.len()).filter(|&row| is_lost(&steps[row])).collect();
        let lost_copies: Vec<_> = lost_rows.iter().map(|&row| (envs[row], None)).collect();
        for (row, first) in lost_rows.into_iter().zip(self.reset(&lost_copies)?) {
            steps[row].next_episode = Some(first);
        }
        Ok(steps)
    }

    fn take_info(&mut self) -> Result<Vec<v1::InfoSum>, EnvError> {
        let mut sums = Vec::new();
        for process in 0..self.processes.len() {
            match self.processes[process].host.as_mut().map(Host::take_info).transpose() {
                Ok(taken) => sums.extend(taken.into_iter().flatten()),
                Err(error) => self.give_up(process, error)?,
            }
        }
        Ok(sums)
    }

    fn try_sharing(&mut self) -> Result<Option<SharingTrial>, EnvError> {
        if self.video.is_some() || self.description.traits.vector_size.is_some() {
            return Ok(None);
        }
        let schema = self.description.schema.clone();
        let trial = SharingTrial::run(self.first_host()?, &schema);
        if !trial.is_host_sound {
            self.processes[0].host = None;
        }
        tracing::debug!("environment {:?}: {trial:?}", self.settings.env_label());
        Ok(Some(trial))
    }

    fn goal_rewards(&mut self, goals: [&[u8]; 2]) -> Result<Option<Vec<f64>>, EnvError> {
        self.first_host()?.goal_rewards(goals)
    }

    fn finish(&mut self) -> Result<(), EnvError> {
        self.first_host()?.finish()
    }
}

impl Drop for Gymnasium {
    /// Lets all processes close their copies at once, before each is waited for.
    fn drop(&mut self) {
        self.processes.iter_mut().filter_map(|process| process.host.as_mut()).for_each(Host::hang_up);
    }
}
