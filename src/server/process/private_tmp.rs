//! systemd's `PrivateTmp`, under which a path in /tmp works for the server and for nobody else.

use std::fs;
use std::path::Path;

use crate::config::Config;

pub fn warnings(config: &Config) -> Vec<String> {
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let files = [
        ("-s", &config.unix_socket, "no client can reach it"),
        ("-e", &config.snapshot, "it is deleted at every stop"),
    ];
    let warning = |(flag, path, effect): (_, &Option<_>, _)| {
        let path: &Path = path.as_deref()?;
        is_private(&path.with_file_name(".").canonicalize().ok()?, &mounts).then(|| {
            format!(
                "warning: {flag} {path:?} is in the unit's own folder (PrivateTmp), so {effect}; \
                 choose a path under /run or /var/lib"
            )
        })
    };
    files.into_iter().filter_map(warning).collect()
}

/// Goes by the innermost mount that holds the folder.
fn is_private(folder: &Path, mountinfo: &str) -> bool {
    let mounts = mountinfo.lines().filter_map(|row| {
        let mut fields = row.split(' ').skip(3);
        fields.next().zip(fields.next())
    });
    let holding = mounts.filter(|(_, point)| folder.starts_with(point));
    let innermost = holding.max_by_key(|(_, point)| point.len());
    innermost.is_some_and(|(source, _)| source.contains("/systemd-private-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_private_unless_another_is_mounted_over_it() {
        let mounts = "1 0 8:1 / / rw - ext4 /dev/a rw\n\
            2 1 0:9 / /tmp rw - tmpfs tmpfs rw\n\
            3 2 0:9 /systemd-private-1f-ebbcache.service-x/tmp /tmp rw - tmpfs tmpfs rw\n\
            4 3 0:9 /shared /tmp/shared rw - tmpfs tmpfs rw\n";
        let found = ["/tmp", "/tmp/a", "/tmp/shared", "/tmpx", "/run"]
            .map(|folder| is_private(Path::new(folder), mounts));
        assert_eq!(found, [true, true, false, false, false]);
    }
}
