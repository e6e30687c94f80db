"""The limits of random trees of control groups, of either version, on a host or in a container."""

import numpy as np
import pytest

from fsmcli.machine import cgroups

V1_UNLIMITED = 9223372036854771712


def write_memory(folder, version, limit, anonymous, active, inactive):
    usage = anonymous + active + inactive
    if version == 1:
        files = {"memory.limit_in_bytes": limit or V1_UNLIMITED, "memory.usage_in_bytes": usage}
        files["memory.stat"] = (
            f"active_file 1\ninactive_file 1\ntotal_active_file {active}\ntotal_inactive_file {inactive}"
        )
    else:
        files = {"memory.max": limit or "max", "memory.high": "max", "memory.current": usage}
        files["memory.stat"] = f"anon {anonymous}\nactive_file {active}\ninactive_file {inactive}"
    write(folder, files)


def write_quota(folder, version, quota, period):
    if version == 1:
        write(folder, {"cpu.cfs_quota_us": quota or -1, "cpu.cfs_period_us": period})
    else:
        write(folder, {"cpu.max": f"{quota or 'max'} {period}"})


def write(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in files.items():
        (folder / name).write_text(f"{value}\n")


@pytest.mark.parametrize("version", [1, 2])
def test_the_tightest_visible_ancestor_binds(rng, tmp_path, version):
    names = ["slurm", "job 7", "step:0", "task_1"][: rng.integers(0, 5)]
    hidden = rng.integers(0, len(names) + 1)  # A container mounts the tree from this depth on.
    group = "/" + "/".join(names)
    root = ("/" + "/".join(names[:hidden])).replace(" ", "\\040")
    mounts = {"memory": tmp_path / "unified", "cpu": tmp_path / "unified"}
    membership = f"0::{group}"
    mountinfo = f"42 30 0:27 {root} {tmp_path / 'unified'} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
    if version == 1:
        mounts = {"memory": tmp_path / "memory", "cpu": tmp_path / "cpu,cpuacct"}
        membership = f"5:cpuset:/other\n4:memory:{group}\n2:cpu,cpuacct:{group}\n0::/"
        for folder in mounts.values():
            mountinfo += f"\n43 30 0:28 {root} {folder} rw - cgroup cgroup rw,{folder.name}"
    write(tmp_path / "self", {"cgroup": membership, "mountinfo": mountinfo})

    least_free = np.inf
    least_cores = np.inf
    for depth in range(hidden, len(names) + 1):
        limit, quota = rng.integers(1, 10**10, 2) * rng.integers(0, 2, 2)
        anonymous, active, inactive, period = rng.integers(1, 10**9, 4)
        below = names[hidden:depth]
        write_memory(mounts["memory"].joinpath(*below), version, limit, anonymous, active, inactive)
        write_quota(mounts["cpu"].joinpath(*below), version, quota, period)
        if limit:
            least_free = min(least_free, max(0, limit - anonymous))
        if quota:
            least_cores = min(least_cores, quota / period)

    physical = 10**12
    assert min([physical, *cgroups.free_memory(tmp_path / "self")]) == min(physical, least_free)
    assert min([np.inf, *cgroups.cpu_quotas(tmp_path / "self")]) == least_cores


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert cgroups.free_memory(tmp_path) == cgroups.cpu_quotas(tmp_path) == []
