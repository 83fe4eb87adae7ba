//! Spreading a kernel's independent jobs over threads.

use rayon::prelude::*;

/// Below this many multiply-adds, waking another thread takes longer than the work.
const MIN_PARALLEL_WORK: usize = 1 << 21;

/// The number of threads to use for this much work. Only code that runs in a rayon pool, as the learner does, gets
/// more than one: actors and evaluations must not compete with it.
pub fn threads_for(multiply_adds: usize) -> usize {
    if multiply_adds >= MIN_PARALLEL_WORK && rayon::current_thread_index().is_some() {
        rayon::current_num_threads()
    } else {
        1
    }
}

/// Runs every job. The results come in the jobs' order, so they do not depend on scheduling.
pub fn run_jobs<Job: Send, Output: Send>(
    threads: usize,
    jobs: Vec<Job>,
    run: impl Fn(Job) -> Output + Sync + Send,
) -> Vec<Output> {
    if threads > 1 {
        jobs.into_par_iter().with_max_len(1).map(run).collect()
    } else {
        jobs.into_iter().map(run).collect()
    }
}
