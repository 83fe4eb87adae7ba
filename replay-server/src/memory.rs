//! Refusing a table that could not be filled without running out of memory.

use covey_proto::{Field, Invalid, Selector, TableSpec, require};

/// What `steps` steps of this table take, if its episodes are long.
pub fn table_bytes(spec: &TableSpec, steps: u64) -> u64 {
    let fields: usize = spec.schema.observation().iter().chain(&spec.schema.step_fields()).map(Field::row_bytes).sum();
    let priorities = if spec.selector == Selector::Uniform { 0 } else { 5 * spec.selector.channels() };
    steps.saturating_mul((fields + 8 + priorities) as u64)
}

/// `reserved` is what this process's other tables take when full.
pub fn check_fits(spec: &TableSpec, steps: u64, reserved: u64) -> Result<(), Invalid> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let Some(limit) = limit(read) else { return Ok(()) };
    let needed = table_bytes(spec, steps);
    let megabytes = |bytes: u64| bytes / 1_000_000;
    let others =
        if reserved > 0 { format!(", of which other tables need {} MB", megabytes(reserved)) } else { String::new() };
    require!(
        needed.saturating_add(reserved) <= limit,
        "{steps} steps of {} bytes need {} MB of memory, but this process may use {} MB{others}; lower replay.capacity \
         or spread it over more machines",
        table_bytes(spec, 1),
        megabytes(needed),
        megabytes(limit)
    );
    Ok(())
}

/// The least of the machine's memory and the limits of this process's control group and those
/// above it. `None` where the system has no /proc.
fn limit(read: impl Fn(&str) -> Option<String>) -> Option<u64> {
    let machine =
        read("/proc/meminfo")?.split_once("MemTotal:")?.1.split_whitespace().next()?.parse::<u64>().ok()? * 1024;
    let groups = read("/proc/self/cgroup").unwrap_or_default();
    let files = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", path] => Some(("/sys/fs/cgroup", path, "memory.max")),
        [_, controllers, path] if controllers.contains("memory") => {
            Some(("/sys/fs/cgroup/memory", path, "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let paths = files.flat_map(|(root, path, file)| {
        std::path::Path::new(path)
            .ancestors()
            .map(move |group| format!("{root}{}/{file}", group.to_string_lossy().trim_end_matches('/')))
    });
    Some(paths.filter_map(|path| read(&path)?.trim().parse().ok()).fold(machine, u64::min))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts_under_either_version_of_cgroups() {
        let cases: [(&[(&str, &str)], u64); 3] = [
            (&[("/proc/self/cgroup", "0::/"), ("/sys/fs/cgroup/memory.max", "max\n")], 1_024_000),
            (
                &[
                    ("/proc/self/cgroup", "0::/pods/a\n"),
                    ("/sys/fs/cgroup/pods/a/memory.max", "900\n"),
                    ("/sys/fs/cgroup/pods/memory.max", "500\n"),
                ],
                500,
            ),
            (
                &[
                    ("/proc/self/cgroup", "3:cpu:/x\n2:memory:/docker/b\n"),
                    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "700\n"),
                ],
                700,
            ),
        ];
        for (files, expected) in cases {
            let read = |path: &str| {
                files
                    .iter()
                    .chain(&[("/proc/meminfo", "MemTotal: 1000 kB")])
                    .find(|file| file.0 == path)
                    .map(|file| file.1.to_owned())
            };
            assert_eq!(limit(read), Some(expected));
        }
    }
}
