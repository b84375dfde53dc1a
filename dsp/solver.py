"""Runs Clarabel without holding up the threads that carry samples.

Clarabel releases the GIL while it iterates, but not while it orders and scales the matrix. For
45 channels that is a few tens of milliseconds. Larger programmes go to a process of their own,
which runs this file and imports nothing else of the project.
"""

import pickle
import subprocess
import sys
from typing import Any

ENTRIES_IN_PROCESS = 150_000

Cones = list[tuple[bool, int]]
"""For each cone, whether it is the zero cone and not a second-order one, and its rows."""


def _solve(cost: Any, matrix: Any, constants: Any, cones: Cones) -> list[float] | None:
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # One thread and one factorisation give the same bits every time, which a replay relies on.
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    kinds = [
        clarabel.ZeroConeT(rows) if zero else clarabel.SecondOrderConeT(rows)
        for zero, rows in cones
    ]
    quadratic = sparse.csc_matrix((len(cost), len(cost)))
    solution = clarabel.DefaultSolver(quadratic, cost, matrix, constants, kinds, settings).solve()
    return list(solution.x) if str(solution.status) in ("Solved", "AlmostSolved") else None


def solve(cost: Any, matrix: Any, constants: Any, cones: Cones) -> list[float] | None:
    """The x of least cost·x for which constants − matrix·x lies in the cones, if one is found."""
    if matrix.nnz <= ENTRIES_IN_PROCESS:
        return _solve(cost, matrix, constants, cones)
    problem = pickle.dumps((cost, matrix, constants, cones))
    # -P keeps this folder off the child's path, where our modules could shadow others.
    child = subprocess.run(
        [sys.executable, "-P", __file__], input=problem, capture_output=True, check=False
    )
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(said or f"exit status {child.returncode}")
    answer: list[float] | None = pickle.loads(child.stdout)
    return answer


if __name__ == "__main__":
    pickle.dump(_solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
