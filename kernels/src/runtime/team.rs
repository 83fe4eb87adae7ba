//! The threads that share the learner's kernels.
//!
//! An update is a dozen parallel sections of some hundred microseconds, with short serial ones between. A general pool
//! parks its threads in each gap, and waking one takes tens of microseconds. These stay awake across the gaps. Each also
//! starts on the same part of every section, so that a member's weights and activations stay in one core's cache.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// How long a helper looks out for the next section before it parks.
const HELPER_PATIENCE: Duration = Duration::from_micros(150);
/// How long the leader looks out for the end of a section before it parks. A helper that is later than this has probably
/// lost its core to an actor, and can then have the leader's.
const LEADER_PATIENCE: Duration = Duration::from_micros(60);

thread_local! {
    /// The team that this thread leads, except during a section, so that sections never nest.
    static LED: RefCell<Option<Team>> = const { RefCell::new(None) };
}

/// Helper threads, which end when this is dropped.
pub struct Team {
    helpers: Vec<Helper>,
}

struct Helper {
    thread: Thread,
    board: Arc<Board>,
}

/// Where the leader posts work for one helper.
#[derive(Default)]
struct Board {
    /// The latest section, or `None` once the team has ended.
    section: Mutex<Option<Arc<Section>>>,
    is_unread: AtomicBool,
}

struct Section {
    /// It dangles once no job is unfinished.
    run: *const (dyn Fn(usize) + Sync),
    /// The number of threads that take part.
    seats: usize,
    is_claimed: Vec<AtomicBool>,
    unfinished: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
    leader: Thread,
}

// SAFETY: `run` points to a `Sync` closure, and the other fields are `Send` and `Sync` themselves.
unsafe impl Send for Section {}
// SAFETY: as for `Send`.
unsafe impl Sync for Section {}

impl Team {
    /// A team of so many `threads`, of which the leader is one.
    pub fn new(threads: usize) -> std::io::Result<Self> {
        let mut team = Self { helpers: Vec::new() };
        for seat in 1..threads {
            let board = Arc::<Board>::default();
            let own_board = board.clone();
            let running = thread::Builder::new().name(format!("learner-{seat}")).spawn(move || own_board.help(seat))?;
            team.helpers.push(Helper { thread: running.thread().clone(), board });
        }
        Ok(team)
    }

    /// Runs `work` on this thread. The kernels that it calls share their jobs with the team.
    pub fn lead<T>(self, work: impl FnOnce() -> T) -> T {
        let previous = LED.replace(Some(self));
        let outcome = catch_unwind(AssertUnwindSafe(work));
        LED.set(previous);
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

impl Helper {
    fn post(&self, section: Option<Arc<Section>>) {
        *locked(&self.board.section) = section;
        self.board.is_unread.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.post(None);
    }
}

/// The number of threads in the team that this thread leads, or 1.
pub fn size() -> usize {
    LED.with_borrow(|team| team.as_ref().map_or(1, |team| team.helpers.len() + 1))
}

/// Calls `run` once with each index below `count`, on up to so many `threads` of the team that this thread leads.
pub fn for_each_index(threads: usize, count: usize, run: &(dyn Fn(usize) + Sync)) {
    let Some(team) = LED.take() else { return (0..count).for_each(run) };
    // SAFETY: this only erases a lifetime. `run` is called for unfinished jobs alone, and this function neither
    // returns nor unwinds before there are none.
    let run = unsafe { std::mem::transmute::<&(dyn Fn(usize) + Sync), &'static (dyn Fn(usize) + Sync)>(run) };
    let section = Arc::new(Section {
        run,
        seats: threads.min(count).clamp(1, team.helpers.len() + 1),
        is_claimed: (0..count).map(|_| AtomicBool::new(false)).collect(),
        unfinished: AtomicUsize::new(count),
        panic: Mutex::default(),
        leader: thread::current(),
    });
    for helper in &team.helpers[..section.seats - 1] {
        helper.post(Some(section.clone()));
    }
    section.work(0);
    wait_until(LEADER_PATIENCE, || section.unfinished.load(Ordering::Acquire) == 0);
    LED.set(Some(team));
    if let Some(panic) = locked(&section.panic).take() {
        resume_unwind(panic);
    }
}

impl Board {
    fn help(&self, seat: usize) {
        loop {
            wait_until(HELPER_PATIENCE, || self.is_unread.swap(false, Ordering::Acquire));
            let Some(section) = locked(&self.section).clone() else { return };
            section.work(seat);
        }
    }
}

impl Section {
    /// Does this seat's own share of the jobs, and then any others that nobody has begun, from the last back.
    fn work(&self, seat: usize) {
        let count = self.is_claimed.len();
        let [start, end] = [seat, seat + 1].map(|seat| (seat * count).div_ceil(self.seats));
        for index in (start..end).chain((0..start).rev()).chain((end..count).rev()) {
            if self.is_claimed[index].swap(true, Ordering::Relaxed) {
                continue;
            }
            // SAFETY: this job is unfinished, so the leader is still in `for_each_index`.
            let run = unsafe { &*self.run };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| run(index))) {
                *locked(&self.panic) = Some(panic);
            }
            if self.unfinished.fetch_sub(1, Ordering::AcqRel) == 1 && seat > 0 {
                self.leader.unpark();
            }
        }
    }
}

/// Stays awake for `patience`, though any other thread may have the core meanwhile, and then parks.
fn wait_until(patience: Duration, is_ready: impl Fn() -> bool) {
    let started = Instant::now();
    while !is_ready() {
        if started.elapsed() < patience { thread::yield_now() } else { thread::park() }
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn every_job_runs_once_whether_the_helpers_are_awake_or_parked() {
        Team::new(3).unwrap().lead(|| {
            for count in (0..12).cycle().take(3000) {
                let calls: Vec<_> = (0..count).map(|_| AtomicUsize::new(0)).collect();
                for_each_index(3, count, &|index| {
                    assert_eq!(size(), 1);
                    calls[index].fetch_add(1, Ordering::Relaxed);
                });
                assert!(calls.into_iter().all(|calls| calls.into_inner() == 1));
                if count == 0 {
                    thread::sleep(2 * HELPER_PATIENCE);
                }
            }
        });
        assert_eq!(size(), 1);
    }

    #[test]
    fn a_helpers_panic_reaches_the_leader_and_the_team_goes_on() {
        // No job gets past the barrier unless all three threads have one.
        let barrier = Barrier::new(3);
        Team::new(3).unwrap().lead(|| {
            let failing = |index| {
                barrier.wait();
                assert_ne!(index, 2);
            };
            assert!(catch_unwind(AssertUnwindSafe(|| for_each_index(3, 3, &failing))).is_err());
            for_each_index(3, 3, &|_| _ = barrier.wait());
        });
    }
}
