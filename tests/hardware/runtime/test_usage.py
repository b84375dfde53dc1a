import subprocess
import sys

import pytest

from hardware.runtime.usage import children_cpu_s, memory_bytes

SHARING = """
import os, sys, time
held = b"x" * 100_000_000
if os.fork():
    os.wait()
else:
    while time.process_time() < 0.0537:
        pass
    print(os.getpid(), time.process_time(), flush=True)
    sys.stdin.read()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count more coarsely")
def test_a_grandchild_counts_with_its_own_clock_and_shared_pages_count_once():
    before, pipes = memory_bytes(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", SHARING], **pipes) as child:
        pid, used_s = child.stdout.readline().split()
        assert 0 <= children_cpu_s()[int(pid)] - float(used_s) < 0.005
        assert 80e6 < memory_bytes() - before < 150e6
