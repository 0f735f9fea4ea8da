//! Sizes in bytes: the machine's, and how to spell one.

use std::path::Path;
use std::sync::LazyLock;
use std::{fmt, fs};

use sysinfo::{MemoryRefreshKind, System};

/// The memory that this process may use: the machine's, or its cgroup's limit if that is lower.
pub(super) fn of_machine() -> usize {
    /// For a system that won't say.
    const ASSUMED: u64 = 4 << 30;
    static BYTES: LazyLock<u64> = LazyLock::new(|| {
        let machine = System::new().ok().map(|mut system| {
            system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
            system.total_memory()
        });
        let membership = cfg!(target_os = "linux").then(|| fs::read_to_string("/proc/self/cgroup").ok()).flatten();
        let cgroup = membership.and_then(|membership| cgroup_limit(Path::new("/sys/fs/cgroup"), &membership));
        machine.filter(|&bytes| bytes > 0).unwrap_or(ASSUMED).min(cgroup.unwrap_or(u64::MAX))
    });
    usize::try_from(*BYTES).unwrap_or(usize::MAX)
}

/// The lowest limit of the cgroups that `membership` lists and their ancestors, in either version of cgroups.
fn cgroup_limit(mount: &Path, membership: &str) -> Option<u64> {
    let hierarchies = membership.lines().filter_map(|line| match line.split_once(':')?.1.split_once(":/")? {
        ("", group) => Some((mount.to_owned(), group, "memory.max")),
        ("memory", group) => Some((mount.join("memory"), group, "memory.limit_in_bytes")),
        _ => None,
    });
    let files = hierarchies
        .flat_map(|(root, group, name)| Path::new(group).ancestors().map(move |group| root.join(group).join(name)));
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// A number of bytes, shown in the decimal units of `--memory-limit` and rounded up to a tenth of one.
#[derive(Clone, Copy, Debug)]
pub struct ByteSize(pub u64);

impl fmt::Display for ByteSize {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("TB", 1_000_000_000_000), ("GB", 1_000_000_000), ("MB", 1_000_000), ("KB", 1000)];
        let Some((name, unit)) = units.into_iter().find(|&(_, unit)| self.0 >= unit) else {
            return write!(out, "{}B", self.0);
        };
        match self.0.div_ceil(unit / 10) {
            tenths if tenths.is_multiple_of(10) => write!(out, "{}{name}", tenths / 10),
            tenths => write!(out, "{}.{}{name}", tenths / 10, tenths % 10),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_cgroup_and_its_ancestors_holds() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/memory.max", "500\n"), ("a/b/memory.max", "max\n"), ("memory/memory.limit_in_bytes", "7")]
        {
            let file = mount.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(cgroup_limit(mount.path(), "0::/a/b\n"), Some(500));
        assert_eq!(cgroup_limit(mount.path(), "0::/\n"), None);
        assert_eq!(cgroup_limit(mount.path(), "3:cpu:/a\n2:memory:/docker/1\n"), Some(7));
    }
}
