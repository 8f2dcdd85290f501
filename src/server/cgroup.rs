//! The memory limit of the container that the process runs in.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

/// The lowest limit on the process's control group or any above it, in cgroup v2 or v1.
/// `root` stands for `/`. Version 1 gives a huge number for no limit, which the caller's RAM undercuts.
///
/// An error, such as running out of file descriptors, says nothing about whether there is a limit.
pub fn memory_limit(root: &Path) -> io::Result<Option<usize>> {
    let mut limits = Vec::new();
    for line in read(&root.join("proc/self/cgroup"))?.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let is_v1 = controllers.split(',').any(|name| name == "memory");
        let (mount, files) = match controllers {
            // Past `memory.high` the process is not killed, but slowed to a crawl.
            "" => (root.join("sys/fs/cgroup"), &["memory.max", "memory.high"][..]),
            _ if is_v1 => (root.join("sys/fs/cgroup/memory"), &["memory.limit_in_bytes"][..]),
            _ => continue,
        };
        let own = locate(&mount, group);
        for folder in own.ancestors() {
            for file in files {
                limits.extend(read(&mount.join(folder).join(file))?.trim().parse::<usize>().ok());
            }
        }
        if is_v1 {
            // This takes in the parents that lie outside the mount.
            let stat = read(&mount.join(own).join("memory.stat"))?;
            let inherited = stat.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "));
            limits.extend(inherited.and_then(|bytes| bytes.parse::<usize>().ok()));
        }
    }
    Ok(limits.into_iter().min())
}

/// A group's folder below the mount. A container's mount may begin at its own group, while the name begins at the
/// host's top, so leading parts are dropped until what is left exists.
fn locate(mount: &Path, group: &str) -> PathBuf {
    let parts: Vec<_> =
        Path::new(group).components().filter(|part| matches!(part, Component::Normal(_))).collect();
    let mut tails = (0..parts.len()).map(|skipped| parts[skipped..].iter().collect::<PathBuf>());
    tails.find(|tail| mount.join(tail).is_dir()).unwrap_or_default()
}

/// A file that is not there for this process is empty.
fn read(path: &Path) -> io::Result<String> {
    match std::fs::read(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
            Ok(String::new())
        }
        outcome => outcome.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()),
    }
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
        memory_limit(root.path()).unwrap()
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
    fn memory_high_counts_if_it_is_lower() {
        let member = ("proc/self/cgroup", "0::/app\n");
        for (max, high, limit) in
            [("max", "400", 400), ("500", "max", 500), ("500", "400", 400), ("500", "600", 500)]
        {
            let files =
                [member, ("sys/fs/cgroup/app/memory.max", max), ("sys/fs/cgroup/app/memory.high", high)];
            assert_eq!(limit_in(&files), Some(limit));
        }
    }

    #[test]
    fn version_1_is_found_in_a_parent_outside_the_mount_and_in_a_child_inside_it() {
        let top = ("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
        let stat = ("sys/fs/cgroup/memory/memory.stat", "rss 1\nhierarchical_memory_limit 300\nswap 0\n");
        assert_eq!(limit_in(&[("proc/self/cgroup", "4:memory:/ecs/task/1\n"), top, stat]), Some(300));
        let member = ("proc/self/cgroup", "4:memory:/docker/1/system.slice/mayfly.service\n");
        let child = ("sys/fs/cgroup/memory/system.slice/mayfly.service/memory.limit_in_bytes", "200\n");
        assert_eq!(limit_in(&[member, top, child]), Some(200));
    }

    #[test]
    fn a_file_that_cannot_be_read_is_not_taken_for_no_limit() {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(root.path().join("proc/self/cgroup")).unwrap();
        assert!(memory_limit(root.path()).is_err());
    }

    #[test]
    fn version_1_is_found_at_the_top_of_a_container_s_mount() {
        let member = ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/\n");
        assert_eq!(limit_in(&[member, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "300\n")]), Some(300));
        assert_eq!(limit_in(&[member]), None);
        assert_eq!(limit_in(&[]), None);
    }
}
