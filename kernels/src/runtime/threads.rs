//! Spreading a kernel's independent jobs over threads.

use std::sync::{Mutex, PoisonError};

use super::team;

/// With fewer multiply-adds than this for each, handing work to threads takes longer than the work.
const MIN_WORK_PER_THREAD: usize = 1 << 18;

/// The number of threads to use for this much work. Only code that leads a [`team::Team`], as the learner does, gets
/// more than one: actors and evaluations must not compete with it.
pub fn threads_for(multiply_adds: usize) -> usize {
    (multiply_adds / MIN_WORK_PER_THREAD).clamp(1, team::size())
}

/// Runs every job. The results come in the jobs' order, so they do not depend on scheduling.
pub fn run_jobs<Job: Send, Output: Send>(
    threads: usize,
    jobs: Vec<Job>,
    run: impl Fn(Job) -> Output + Sync + Send,
) -> Vec<Output> {
    if threads == 1 || jobs.len() == 1 {
        return jobs.into_iter().map(run).collect();
    }
    let slots: Vec<_> = jobs.into_iter().map(|job| Mutex::new((Some(job), None))).collect();
    team::for_each_index(threads, slots.len(), &|index| {
        let (job, output) = &mut *slots[index].lock().unwrap_or_else(PoisonError::into_inner);
        *output = job.take().map(&run);
    });
    slots.into_iter().filter_map(|slot| slot.into_inner().unwrap_or_else(PoisonError::into_inner).1).collect()
}
