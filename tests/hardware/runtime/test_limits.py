import math

import pytest

from hardware.runtime import limits
from hardware.runtime.limits import available_memory_bytes, cpu_quota

V2 = "0::/jobs/one", "cgroup2 cgroup2 rw"
V1 = "4:memory:/other\n2:cpu,cpuacct:/jobs/one", "cgroup cgroup rw,cpu,cpuacct"
V1_MEMORY = V1[0], "cgroup cgroup rw,memory"
AVAILABLE_BYTES = 9000 * 1024


def proc_with(folder, version, root, files):
    """A stand-in for /proc, whose control groups hold these files."""
    texts = {
        "meminfo": "MemTotal: 20000 kB\nMemFree: 100 kB\nMemAvailable: 9000 kB",
        "self/cgroup": version[0],
        "self/mountinfo": f"33 32 0:30 {root} {folder}/sys rw - {version[1]}",
    }
    for name, text in (texts | {f"sys/{name}": text for name, text in files.items()}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return folder


@pytest.mark.parametrize(
    ("version", "root", "files", "cores"),
    [
        (V2, "/", {"jobs/one/cpu.max": "150000 100000"}, 1.5),
        (V2, "/", {"jobs/one/cpu.max": "max 100000", "jobs/cpu.max": "50000 100000"}, 0.5),
        (V2, "/", {"jobs/one/cpu.max": "max 100000", "jobs/two/cpu.max": "1 2"}, math.inf),
        (V1, "/", {"jobs/one/cpu.cfs_quota_us": "300", "jobs/one/cpu.cfs_period_us": "100"}, 3),
        (V1, "/jobs/one", {"cpu.cfs_quota_us": "200", "cpu.cfs_period_us": "100"}, 2),
        (V1, "/", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_the_cpu_quota_is_the_least_of_a_group_and_its_parents(
    tmp_path, version, root, files, cores
):
    assert cpu_quota(proc_with(tmp_path, version, root, files)) == cores


@pytest.mark.parametrize(
    ("version", "root", "files", "expected_bytes"),
    [
        (V2, "/", {"jobs/one/memory.max": 4096}, 4096),
        (V2, "/", {"jobs/one/memory.max": "max", "jobs/memory.max": 8192}, 8192),
        (V2, "/", {"jobs/one/memory.max": "max", "jobs/two/memory.max": 1}, AVAILABLE_BYTES),
        (("0::/", V2[1]), "/", {"memory.max": 4096}, 4096),
        (V1_MEMORY, "/", {"other/memory.limit_in_bytes": 4096}, 4096),
        (V1_MEMORY, "/other", {"memory.limit_in_bytes": 4096}, 4096),
        (V1_MEMORY, "/", {"memory.limit_in_bytes": 2**63 - 4096}, AVAILABLE_BYTES),
    ],
)
def test_the_memory_is_the_least_of_the_computer_a_group_and_its_parents(
    tmp_path, version, root, files, expected_bytes
):
    assert available_memory_bytes(proc_with(tmp_path, version, root, files)) == expected_bytes


def test_without_cgroups_there_is_no_limit(tmp_path):
    assert cpu_quota(tmp_path) == math.inf
    assert available_memory_bytes(tmp_path) > AVAILABLE_BYTES


def test_the_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(limits, "cpu_quota", lambda: 0.5)
    assert limits.available_threads() == 1
