//! Telling the user how far a long load has come.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// A number that the reading thread raises and the reporting thread shows.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Only one thread adds, which spares every row a locked instruction.
    pub fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Progress {
    pub files_begun: Counter,
    pub bytes_unpacked: Counter,
    pub steps_checked: Counter,
}

impl Progress {
    /// Runs `load`, and logs a line after each `period` that it lasts. The lines come from a thread of their own, since
    /// a library may take long over one array.
    pub fn report<T>(path: &Path, files: usize, period: Duration, load: impl FnOnce(&Self) -> T) -> T {
        let progress = &Self::default();
        let subscriber = tracing::dispatcher::get_default(Clone::clone);
        std::thread::scope(|scope| {
            let (_loading, ended) = mpsc::channel::<()>();
            scope.spawn(move || {
                let _subscribed = tracing::dispatcher::set_default(&subscriber);
                while ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                    tracing::info!(
                        "reading {path:?}: file {} of {files}, {} MB unpacked, {} steps checked",
                        progress.files_begun.get(),
                        progress.bytes_unpacked.get() / 1_000_000,
                        progress.steps_checked.get()
                    );
                }
            });
            load(progress)
        })
    }
}
