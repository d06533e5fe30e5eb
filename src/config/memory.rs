//! How much memory this process may use.

use std::fs;
use std::path::Path;

use crate::limits::KIB;

#[derive(Clone, Copy, Default)]
pub struct Memory {
    pub machine_bytes: Option<usize>,
    /// What the machine can give without swapping.
    pub available_bytes: Option<usize>,
    /// The lowest limit below the machine's memory, wherever it shows.
    pub container_bytes: Option<usize>,
}

impl Memory {
    pub fn of_process() -> Memory {
        let machine = nix::sys::sysinfo::sysinfo().ok();
        Memory::find(Path::new("/"), machine.map(|machine| machine.ram_total() as usize))
    }

    /// `root` holds `proc` and `sys`.
    fn find(root: &Path, machine_bytes: Option<usize>) -> Memory {
        let meminfo = |name| row(&root.join("proc/meminfo"), name)?.checked_mul(KIB);
        // Under lxcfs, this is the container's, while the system call tells of the host.
        let limits = cgroup_limit(root).into_iter().chain(meminfo("MemTotal:"));
        Memory {
            machine_bytes,
            available_bytes: meminfo("MemAvailable:"),
            container_bytes: limits
                .min()
                .filter(|&bytes| machine_bytes.is_none_or(|all| bytes < all)),
        }
    }

    pub fn usable_bytes(self) -> Option<usize> {
        self.machine_bytes.into_iter().chain(self.container_bytes).min()
    }

    /// What can be taken at once without being killed for it. Where /proc/meminfo is hidden, free
    /// memory is no guide, as it leaves out the page cache.
    pub fn spare_bytes(self) -> usize {
        self.available_bytes.into_iter().chain(self.usable_bytes()).min().unwrap_or(0) / 8 * 7
    }
}

/// The number after a name, in one of the kernel's tables.
fn row(table: &Path, name: &str) -> Option<usize> {
    fs::read_to_string(table).ok()?.lines().find_map(|row| {
        let mut words = row.split_whitespace();
        words.next().filter(|&first| first == name).and(words.next())?.parse().ok()
    })
}

fn number(file: &Path) -> Option<usize> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// Above `memory.high`, a process without swap all but stops.
fn limits_in_version_2(group: &Path) -> [Option<usize>; 2] {
    ["memory.max", "memory.high"].map(|file| number(&group.join(file)))
}

/// The second also tells of parents that a container cannot see.
fn limits_in_version_1(group: &Path) -> [Option<usize>; 2] {
    let inherited = row(&group.join("memory.stat"), "hierarchical_memory_limit");
    [number(&group.join("memory.limit_in_bytes")), inherited]
}

fn cgroup_limit(root: &Path) -> Option<usize> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limit_of = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        let (mount, limits): (_, fn(&Path) -> _) = match controllers {
            "" => ("sys/fs/cgroup", limits_in_version_2),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", limits_in_version_1)
            }
            _ => return None,
        };
        // A container may be told its group's full name, and yet have that group as the mount's
        // top. So groups that are not there are passed over.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.flat_map(|group| limits(&root.join(mount).join(group))).flatten().min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE_BYTES: usize = 8000 * KIB;

    fn memory(files: &[(String, &str)]) -> Memory {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        Memory::find(root.path(), Some(MACHINE_BYTES))
    }

    fn limit(memberships: &str, files: &[(&str, &str)]) -> Option<usize> {
        let limits = files.iter().map(|&(name, text)| (format!("sys/fs/cgroup/{name}"), text));
        let files: Vec<_> = limits.chain([("proc/self/cgroup".into(), memberships)]).collect();
        memory(&files).container_bytes
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts_in_both_cgroup_versions() {
        let nested = [("a/memory.max", "500"), ("a/b/memory.max", "max"), ("c/memory.max", "1")];
        assert_eq!(limit("0::/a/b", &nested), Some(500));
        assert_eq!(limit("0::/", &[("memory.max", "700")]), Some(700));
        assert_eq!(limit("0::/", &[("memory.max", "max")]), None);
        assert_eq!(limit("0::/a", &[("a/memory.max", "700"), ("memory.high", "600")]), Some(600));
        let container = [("memory/memory.limit_in_bytes", "900")];
        assert_eq!(limit("5:cpu:/x\n4:memory:/docker/abc\n0::/", &container), Some(900));
    }

    #[test]
    fn a_hidden_parents_limit_counts_in_version_1() {
        let unlimited = ("memory/memory.limit_in_bytes", "9223372036854771712");
        let table = "cache 5\nhierarchical_memory_limit 800\nhierarchical_memsw_limit 7";
        assert_eq!(limit("4:memory:/", &[unlimited, ("memory/memory.stat", table)]), Some(800));
        assert_eq!(limit("4:memory:/", &[unlimited]), None);
    }

    #[test]
    fn a_limit_may_show_only_in_meminfo() {
        let shown = |table| memory(&[("proc/meminfo".into(), table)]);
        assert_eq!(shown("MemTotal:     512 kB").usable_bytes(), Some(512 * KIB));
        assert_eq!(shown("MemTotal:    8000 kB").container_bytes, None);
        assert_eq!(shown("MemTotal: 8000 kB\nMemAvailable: 800 kB").spare_bytes(), 700 * KIB);
        assert_eq!(memory(&[]).spare_bytes(), 7000 * KIB);
    }
}
