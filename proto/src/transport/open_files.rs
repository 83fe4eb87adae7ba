//! How many connections a server has open files for.

/// A server takes no more than this, however many files it may open. One more connection is closed at once.
pub const MAX_CONNECTIONS: usize = 16_384;

/// Raises the process's limit on open files as far as is useful and allowed, and says how many connections fit in it.
#[cfg(unix)]
pub(super) fn connection_limit() -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    /// Logs, checkpoints and Python workers need files too.
    const MIN_OTHER_FILES: u64 = 124;

    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let mut files = current.unwrap_or(u64::MAX);
    // macOS may refuse more than the first of these, whatever its hard limit says.
    for wanted in [10_240, 20_000].map(|wanted| maximum.unwrap_or(u64::MAX).min(wanted)) {
        if wanted > files && setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            files = wanted;
        }
    }
    let other_files = (files / 16).max(MIN_OTHER_FILES).min(files / 2);
    (files - other_files).min(MAX_CONNECTIONS as u64) as usize
}

#[cfg(not(unix))]
pub(super) fn connection_limit() -> usize {
    MAX_CONNECTIONS
}
