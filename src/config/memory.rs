//! How much memory this process may use.

use std::fs;
use std::path::Path;

use crate::limits::KIB;

#[derive(Clone, Copy, Default)]
pub struct Memory {
    pub machine_bytes: Option<usize>,
    /// What the machine can give without swapping.
    pub available_bytes: Option<usize>,
    /// The lowest limit of its cgroup and of those above that.
    pub cgroup_bytes: Option<usize>,
}

impl Memory {
    /// `root` holds `proc` and `sys`.
    pub fn find(root: &Path) -> Memory {
        let machine = nix::sys::sysinfo::sysinfo().ok();
        Memory {
            machine_bytes: machine.map(|machine| machine.ram_total() as usize),
            // A hardened unit hides /proc/meminfo.
            available_bytes: available(root)
                .or(machine.map(|machine| machine.ram_unused() as usize)),
            cgroup_bytes: cgroup_limit(root),
        }
    }

    pub fn usable_bytes(self) -> Option<usize> {
        self.machine_bytes.into_iter().chain(self.cgroup_bytes).min()
    }

    /// What can be taken at once without being killed for it.
    pub fn spare_bytes(self) -> usize {
        self.available_bytes.into_iter().chain(self.cgroup_bytes).min().unwrap_or(0) / 8 * 7
    }
}

fn available(root: &Path) -> Option<usize> {
    let table = fs::read_to_string(root.join("proc/meminfo")).ok()?;
    let row = table.lines().find_map(|row| row.strip_prefix("MemAvailable:"))?;
    row.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(KIB)
}

fn cgroup_limit(root: &Path) -> Option<usize> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limit_of = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // A container may be told its group's full name, and yet have that group as the mount's
        // top. So groups that are not there are passed over.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let files = groups.map(|group| root.join(mount).join(group).join(file));
        files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(memberships: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let limits = files.iter().map(|&(name, text)| (format!("sys/fs/cgroup/{name}"), text));
        for (name, text) in limits.chain([("proc/self/cgroup".into(), memberships)]) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts_in_both_cgroup_versions() {
        let nested = [("a/memory.max", "500"), ("a/b/memory.max", "max"), ("c/memory.max", "1")];
        assert_eq!(limit("0::/a/b", &nested), Some(500));
        assert_eq!(limit("0::/", &[("memory.max", "700")]), Some(700));
        assert_eq!(limit("0::/", &[("memory.max", "max")]), None);
        let container = [("memory/memory.limit_in_bytes", "900")];
        assert_eq!(limit("5:cpu:/x\n4:memory:/docker/abc\n0::/", &container), Some(900));
    }
}
