//! Refusing a table that could not be filled without running out of memory.

use covey_proto::{Field, Invalid, Selector, TableSpec, require};

/// The bytes that `steps` steps of this table take, if its episodes are long.
pub fn table_bytes(spec: &TableSpec, steps: u64) -> u64 {
    const LINK_BYTES: usize = 8;
    // Each channel has a float32 leaf for a step, and the sums above the leaves take under a byte more.
    const PRIORITY_BYTES: usize = 5;
    let fields: usize = spec.schema.observation().iter().chain(&spec.schema.step_fields()).map(Field::row_bytes).sum();
    let priorities = if spec.selector == Selector::Uniform { 0 } else { PRIORITY_BYTES * spec.selector.channels() };
    steps.saturating_mul((fields + LINK_BYTES + priorities) as u64)
}

/// Refuses `steps` steps that would not fit in memory. `reserved` is what this process's other tables take when full.
pub fn check_fits(spec: &TableSpec, steps: u64, reserved: u64) -> Result<(), Invalid> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let limit = memory_limit(machine_memory(), read);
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

/// The machine's memory in bytes. It comes from a system call, so it needs no /proc.
#[cfg(target_os = "linux")]
fn machine_memory() -> u64 {
    let machine = rustix::system::sysinfo();
    (machine.totalram as usize as u64).saturating_mul(machine.mem_unit.into())
}

#[cfg(not(target_os = "linux"))]
fn machine_memory() -> u64 {
    let mut machine = sysinfo::System::new();
    machine.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
    // The library gives 0 on a system that it does not know.
    std::num::NonZero::new(machine.total_memory()).map_or(u64::MAX, u64::from)
}

/// The least of the machine's memory and the limits of this process's control group and those above it.
fn memory_limit(machine_bytes: u64, read: impl Fn(&str) -> Option<String>) -> u64 {
    let groups = read("/proc/self/cgroup").unwrap_or_default();
    let group_limits = groups.lines().flat_map(limit_files).filter_map(|path| read(&path)?.trim().parse().ok());
    group_limits.fold(machine_bytes, u64::min)
}

/// The files that may limit the memory of the control group on this line of /proc/self/cgroup.
fn limit_files(line: &str) -> Vec<String> {
    let (root, path, file) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        // Version 2 names no controllers.
        [_, "", path] => ("/sys/fs/cgroup", path, "memory.max"),
        [_, controllers, path] if controllers.contains("memory") => {
            ("/sys/fs/cgroup/memory", path, "memory.limit_in_bytes")
        }
        _ => return Vec::new(),
    };
    let groups = std::path::Path::new(path).ancestors();
    groups.map(|group| format!("{root}{}/{file}", group.to_string_lossy().trim_end_matches('/'))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts_under_either_version_of_cgroups() {
        let cases: [(&[(&str, &str)], u64); 4] = [
            (&[], 1_024_000),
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
            let read = |path: &str| files.iter().find(|file| file.0 == path).map(|file| file.1.to_owned());
            assert_eq!(memory_limit(1_024_000, read), expected);
        }
    }
}
