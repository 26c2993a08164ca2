//! The memory that Linux's control groups leave this process.

use std::fs::read_to_string;
use std::path::Path;

/// Where one version of control groups keeps its figures.
struct Version {
    mount: &'static str,
    /// As `/proc/self/cgroup` names it.
    controller: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` for page cache, which is dropped before anything is killed.
    cache: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        mount: "sys/fs/cgroup/memory",
        controller: "memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        cache: ["total_active_file", "total_inactive_file"],
    },
    Version {
        mount: "sys/fs/cgroup",
        controller: "",
        limit: "memory.max",
        usage: "memory.current",
        cache: ["active_file", "inactive_file"],
    },
];

/// The least that the process's group or any of its ancestors has left, by the files under `root`.
pub(super) fn spare(root: &Path) -> Option<u64> {
    let groups = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    VERSIONS.iter().filter_map(|version| version.spare(&root.join(version.mount), &groups)).min()
}

impl Version {
    fn spare(&self, mount: &Path, groups: &str) -> Option<u64> {
        let mut own = Path::new(groups.lines().find_map(|line| self.group_in(line)).unwrap_or(""))
            .components();
        // A container may have only a part of the tree mounted, which the path goes through.
        while !mount.join(&own).is_dir() && own.next().is_some() {}
        own.as_path().ancestors().filter_map(|group| self.spare_in(&mount.join(group))).min()
    }

    /// The path in a line such as `4:cpu,memory:/system.slice`, if it is this version's.
    fn group_in<'a>(&self, line: &'a str) -> Option<&'a str> {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers
            .split(',')
            .any(|name| name == self.controller)
            .then(|| path.trim_start_matches('/'))
    }

    /// `None` if the group has no limit.
    fn spare_in(&self, group: &Path) -> Option<u64> {
        let read = |name| read_to_string(group.join(name)).unwrap_or_default();
        let limit: u64 = read(self.limit).trim().parse().ok()?;
        let usage: u64 = read(self.usage).trim().parse().unwrap_or(0);
        let stat = read("memory.stat");
        let lines = stat.lines().filter_map(|line| line.split_once(' '));
        let cache = lines
            .filter(|(name, _)| self.cache.contains(name))
            .filter_map(|(_, bytes)| bytes.parse().ok());
        Some(limit.saturating_sub(cache.fold(usage, u64::saturating_sub)))
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::fs;

    /// With these groups in `/proc/self/cgroup`, and these files under `/sys/fs/cgroup`.
    fn spare(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let files = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
        for (name, text) in files.chain([("proc/self/cgroup".into(), groups)]) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        super::spare(root.path())
    }

    #[test]
    fn the_tightest_of_the_own_group_and_its_ancestors_counts() {
        for (parent, own, expected) in [
            ("max", "100", Some(90)),
            ("300", "100", Some(1)),
            ("200", "max", Some(0)),
            ("max", "max", None),
        ] {
            let files = [
                ("a/memory.max", parent),
                ("a/memory.current", "299"),
                ("a/b:c/memory.max", own),
                ("a/b:c/memory.current", "10"),
                ("a/other/memory.max", "0"),
            ];
            assert_eq!(spare("0::/a/b:c", &files), expected);
        }
    }

    #[test]
    fn page_cache_is_no_use_but_shared_memory_is() {
        let stat = "anon 50\nfile 249\nshmem 49\nactive_file 80\ninactive_file 120";
        assert_eq!(
            spare(
                "0::/",
                &[("memory.max", "300"), ("memory.current", "299"), ("memory.stat", stat)]
            ),
            Some(201)
        );
    }

    #[test]
    fn version_1_is_read_beside_an_empty_version_2() {
        let files = [
            ("memory/memory.limit_in_bytes", "9223372036854771712"),
            ("memory/a/memory.limit_in_bytes", "300"),
            ("memory/a/memory.usage_in_bytes", "299"),
            (
                "memory/a/memory.stat",
                "inactive_file 7\ntotal_inactive_file 100\ntotal_active_file 10",
            ),
        ];
        assert_eq!(spare("5:cpu:/other\n4:blkio,memory:/a\n0::/elsewhere", &files), Some(111));
    }

    #[test]
    fn a_container_may_have_only_its_own_part_of_the_tree() {
        let files = [
            ("memory/memory.limit_in_bytes", "300"),
            ("memory/child/memory.limit_in_bytes", "100"),
        ];
        assert_eq!(spare("4:memory:/docker/abc", &files), Some(300));
        assert_eq!(spare("4:memory:/docker/abc/child", &files), Some(100));
    }
}
