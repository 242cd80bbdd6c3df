//! The memory that the operating system allows this process.

use std::path::Path;
use std::sync::LazyLock;

/// The limit where the system sets no lower one.
const USUAL: f64 = 4e9;
/// The share of the system's limit that a query gets. The rest is for the model, and for arrays as they double.
const SHARE: f64 = 0.5;

/// In bytes.
pub fn default_limit() -> f64 {
    static LIMIT: LazyLock<f64> = LazyLock::new(|| {
        let read = &|path: &Path| std::fs::read_to_string(path).ok();
        USUAL.min(SHARE * resource_limit(read).min(group_limit(read)))
    });
    *LIMIT
}

type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

/// `ulimit -v` and `ulimit -d`, as Linux shows them.
fn resource_limit(read: Read) -> f64 {
    let table = read(Path::new("/proc/self/limits")).unwrap_or_default();
    let soft = |line: &str| {
        let rest = line.strip_prefix("Max address space").or(line.strip_prefix("Max data size"))?;
        rest.split_whitespace().next()?.parse().ok()
    };
    table.lines().filter_map(soft).fold(f64::INFINITY, f64::min)
}

/// The least limit of the process's control group and of those above it, in either version.
fn group_limit(read: Read) -> f64 {
    let groups = read(Path::new("/proc/self/cgroup")).unwrap_or_default();
    let limit = |line: &str| {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let own = |group: &Path| read(&Path::new(root).join(group).join(file))?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(own).reduce(f64::min)
    };
    groups.lines().filter_map(limit).fold(f64::INFINITY, f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_has_the_least_limit_of_those_above_it() {
        let limit = |files: &[(&str, &str)]| {
            group_limit(&|path| files.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.into()))
        };
        let nested = [
            ("/proc/self/cgroup", "0::/jobs/one\n"),
            ("/sys/fs/cgroup/jobs/one/memory.max", "max\n"),
            ("/sys/fs/cgroup/jobs/memory.max", "5000\n"),
            ("/sys/fs/cgroup/memory.max", "7000\n"),
        ];
        let older =
            [("/proc/self/cgroup", "5:cpu:/\n4:memory:/box\n"), ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9\n")];
        assert_eq!([limit(&nested), limit(&older), limit(&[])], [5000.0, 9.0, f64::INFINITY]);
    }
}
