import math
import threading

import pytest

from dsp import workers
from dsp.workers import cpu_quota, run_shared

V2 = "0::/jobs/one", "cgroup2 cgroup2 rw"
V1 = "4:memory:/other\n2:cpu,cpuacct:/jobs/one", "cgroup cgroup rw,cpu,cpuacct"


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
    (tmp_path / "cgroup").write_text(f"{version[0]}\n")
    (tmp_path / "mountinfo").write_text(f"33 32 0:30 {root} {tmp_path}/sys rw - {version[1]}\n")
    for name, text in files.items():
        (tmp_path / "sys" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys" / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path) == cores


def test_without_cgroups_there_is_no_quota(tmp_path):
    assert cpu_quota(tmp_path) == math.inf


def test_the_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(workers, "cpu_quota", lambda: 0.5)
    assert workers.available_threads() == 1


def test_an_error_in_a_worker_reaches_the_caller():
    caller, begun = threading.current_thread(), threading.Event()

    def work():
        if threading.current_thread() is not caller:
            begun.set()
            raise MemoryError("no scratch")

    with pytest.raises(MemoryError, match="no scratch"):
        run_shared(work, 2, begun.wait)
