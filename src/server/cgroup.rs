//! The memory limit of the container that the process runs in.

use std::fs::read_to_string;
use std::path::Path;

/// The lowest limit on the process's control group or any above it, in cgroup v2 or v1.
/// `root` stands for `/`. Version 1 gives a huge number for no limit, which the caller's RAM undercuts.
pub fn memory_limit(root: &Path) -> Option<usize> {
    let memberships = read_to_string(root.join("proc/self/cgroup")).ok()?;
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // A container may see its own group at the mount's top, under a path that names the host's layout.
        let folders =
            Path::new(group.trim_start_matches('/')).ancestors().map(|folder| root.join(mount).join(folder));
        folders.filter_map(|folder| read_to_string(folder.join(file)).ok()?.trim().parse().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_in(files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn version_2_takes_the_lowest_limit_on_the_way_up() {
        let member = ("proc/self/cgroup", "0::/pod/app\n");
        let own = ("sys/fs/cgroup/pod/app/memory.max", "max\n");
        assert_eq!(limit_in(&[member, own]), None);
        assert_eq!(
            limit_in(&[
                member,
                own,
                ("sys/fs/cgroup/pod/memory.max", "500\n"),
                ("sys/fs/cgroup/memory.max", "900\n")
            ]),
            Some(500)
        );
        assert_eq!(
            limit_in(&[("proc/self/cgroup", "0::/\n"), ("sys/fs/cgroup/memory.max", "700\n")]),
            Some(700)
        );
    }

    #[test]
    fn version_1_is_found_at_the_top_of_a_container_s_mount() {
        let member = ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/\n");
        assert_eq!(limit_in(&[member, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "300\n")]), Some(300));
        assert_eq!(limit_in(&[member]), None);
        assert_eq!(limit_in(&[]), None);
    }
}
