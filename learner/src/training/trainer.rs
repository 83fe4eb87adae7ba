//! The training loop, on a thread that does nothing but compute.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use covey_agents::{Agent, Algorithm};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::saving;
use crate::error::LearnerError;
use crate::run::Run;
use crate::run::workload::Activity;
use crate::run_folder::checkpoint::Position;
use crate::training::prefetch::Group;
use crate::training::readback::Page;

pub struct Trainer {
    run: Arc<Run>,
    algorithm: Algorithm,
    pub(crate) agent: Box<dyn Agent>,
    runtime: Handle,
    updates: u64,
    /// When the first update began and the latest ended.
    span: Option<(Instant, Instant)>,
    /// Of earlier learners of this run.
    earlier_seconds: f64,
    /// The update count and time of the latest version.
    published: (u64, Instant),
    log_due: Every,
    evaluation_due: Every,
    checkpoint_due: Every,
    saved: Instant,
}

impl Trainer {
    pub fn new(run: Arc<Run>, algorithm: Algorithm, agent: Box<dyn Agent>, position: &Position) -> Self {
        let updates = position.updates;
        let settings = &run.settings;
        let every = |period| Every { period, last: run.clock(updates).max(run.rules.warmup_steps) };
        Self {
            runtime: Handle::current(),
            updates,
            span: None,
            earlier_seconds: position.train_seconds,
            published: (updates, Instant::now()),
            log_due: every(settings.run.log.every),
            evaluation_due: every(if settings.spaces.is_some() { 0 } else { settings.acting.eval.every }),
            checkpoint_due: every(settings.run.checkpoint.every),
            saved: Instant::now(),
            run,
            algorithm,
            agent,
        }
    }

    pub fn updates(&self) -> u64 {
        self.updates
    }

    pub fn train_seconds(&self) -> f64 {
        self.earlier_seconds + self.span.map_or(0.0, |(first, last)| (last - first).as_secs_f64())
    }

    /// It blocks.
    pub fn save(&mut self) -> Result<(), LearnerError> {
        self.turn_to(Activity::Saving);
        let updates = self.updates;
        let train_seconds = self.train_seconds();
        self.runtime.block_on(self.run.table.save())?;
        saving::save(&self.run, self.agent.as_mut(), updates, train_seconds)?;
        self.saved = Instant::now();
        Ok(())
    }

    /// Learns from every group that comes. It returns early, and without an error, if the run is
    /// stopped or the bookkeeper has failed.
    pub fn train(&mut self, mut groups: mpsc::Receiver<Group>, pages: &mpsc::Sender<Page>) -> Result<(), LearnerError> {
        let mut page = Page::default();
        self.turn_to(Activity::WaitingForSteps);
        'run: while let Some(Group { batches, updates }) = groups.blocking_recv() {
            self.turn_to(Activity::Updating);
            for (index, rows) in self.algorithm.upload(&batches, updates).enumerate() {
                if self.run.stop.is_cancelled() {
                    break 'run;
                }
                let first = self.span.map_or_else(Instant::now, |(first, _)| first);
                page.reports
                    .push(self.agent.update(&rows, self.run.settings.progress(self.run.clock(self.updates)) as f32));
                page.keys.extend(rows.keys.iter().filter(|_| batches.weights.is_some()));
                self.updates += 1;
                self.run.learned_steps.fetch_add(batches.cuts.as_ref().map_or(0, Vec::len) as u64, Ordering::Relaxed);
                self.span = Some((first, Instant::now()));

                if !self.keep_schedules(&mut page, index + 1 == updates, pages)? {
                    return Ok(());
                }
                self.turn_to(Activity::Updating);
                self.run.pacer.change(|ratio| ratio.count_update());
            }
            self.turn_to(Activity::WaitingForSteps);
        }
        page.log = true;
        self.hand_over(&mut page, false, pages);
        Ok(())
    }

    /// False if the bookkeeper is gone.
    fn keep_schedules(
        &mut self,
        page: &mut Page,
        ends_group: bool,
        pages: &mpsc::Sender<Page>,
    ) -> Result<bool, LearnerError> {
        let settings = &self.run.settings;
        let clock = self.run.clock(self.updates);
        let (at_update, at_time) = self.published;
        let publish = settings.run.publish;
        let is_last_of_turn =
            || self.run.rules.updates_for(self.run.pacer.read(|ratio| ratio.accepted_steps())) == Some(self.updates);
        let must_publish = match settings.is_lockstep() {
            _ if settings.rounds.is_some() => true,
            true => ends_group && is_last_of_turn(),
            false => {
                self.updates - at_update >= publish.every_updates
                    || at_time.elapsed().as_secs_f64() >= publish.every_seconds
            }
        };
        if must_publish {
            (page.publish, self.published) = (Some(self.agent.weights()), (self.updates, Instant::now()));
        }
        // The end of the run has a line, an evaluation and a checkpoint of its own.
        let goes_on = clock < settings.length();
        let is_overdue = settings.run.checkpoint.every > 0
            && self.saved.elapsed().as_secs_f64() >= settings.run.checkpoint.every_seconds;
        let must_save = goes_on && (self.checkpoint_due.passed(clock) || is_overdue);
        page.log = goes_on && self.log_due.passed(clock);
        page.evaluate =
            (goes_on && self.evaluation_due.passed(clock)).then(|| (self.agent.weights(), self.agent.probe()));

        // In lockstep, all that a group changed is out before anyone else may move. So it is after a round.
        let takes_turns = settings.is_lockstep() || settings.rounds.is_some();
        let must_wait = must_save || (ends_group && takes_turns && (must_publish || !page.keys.is_empty()));
        let has_news = must_publish || page.log || page.evaluate.is_some() || ends_group;
        if (must_wait || has_news) && !self.hand_over(page, must_wait, pages) {
            return Ok(false);
        }
        if must_save { self.save().map(|()| true) } else { Ok(true) }
    }

    fn turn_to(&self, activity: Activity) {
        self.run.workload.lock().activity = activity;
    }

    fn hand_over(&self, page: &mut Page, wait: bool, pages: &mpsc::Sender<Page>) -> bool {
        self.turn_to(Activity::Publishing);
        let (done, is_done) = wait.then(oneshot::channel).unzip();
        let env_steps = self.run.clock(self.updates).min(self.run.rules.total_steps);
        let page = Page { updates: self.updates, env_steps, done, ..std::mem::take(page) };
        pages.blocking_send(page).is_ok() && is_done.is_none_or(|is_done| is_done.blocking_recv().is_ok())
    }
}

/// A period on the run's clock; 0 means never.
struct Every {
    period: u64,
    last: u64,
}

impl Every {
    /// Whether a multiple of the period has been reached since the last call.
    fn passed(&mut self, clock: u64) -> bool {
        self.period > 0 && std::mem::replace(&mut self.last, clock) / self.period < clock / self.period
    }
}
