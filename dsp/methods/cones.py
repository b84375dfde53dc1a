"""Writing down a second-order cone programme over complex weights and some real bounds."""

from copy import copy
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from dsp.arrays import Complexes, Floats

Forms = Any
"""A sparse matrix, each row f of which stands for f·(Re w, Im w, bounds, 1).

Forms with equally many rows are combined by plain arithmetic.
"""


class Programme:
    def __init__(self, weights: int, bounds: int) -> None:
        """`bounds` is the most that will be needed. Those left unused cost nothing."""
        self._weights = weights
        self._size = 2 * weights + bounds
        self._next_bound = 2 * weights
        self._rows: list[Forms] = []
        self._cones: list[Any] = []
        self._solution = np.zeros(self._size + 1)

    def copy(self) -> "Programme":
        """One that can take further constraints, and leave this one as it is."""
        other = copy(self)
        other._rows, other._cones = list(self._rows), list(self._cones)
        return other

    def times_weights(self, matrix: Complexes) -> Forms:
        """The forms `matrix @ w`."""
        part = sparse.csr_array(matrix, dtype=np.complex128)
        forms = sparse.hstack([part, 1j * part], format="csr")
        forms.resize((len(matrix), self._size + 1))
        return forms

    def new_bound(self) -> Forms:
        """A real unknown that nothing has used yet."""
        if self._next_bound == self._size:
            raise ValueError("the programme was made with room for fewer bounds")
        self._next_bound += 1
        return sparse.eye_array(1, self._size + 1, k=self._next_bound - 1, format="csr")

    def constants(self, values: Floats | float) -> Forms:
        one = sparse.eye_array(1, self._size + 1, k=self._size, format="csr")
        return sparse.csr_array(np.reshape(values, (-1, 1))) @ one

    def zero(self, forms: Forms) -> None:
        """Re form = 0, row by row."""
        self._add(forms.real, [clarabel.ZeroConeT(forms.shape[0])])

    def each_within(self, forms: Forms, limit: Forms) -> None:
        """|form| ≤ Re limit, with one limit for all forms or one for each."""
        count = forms.shape[0]
        limits = limit[np.arange(count) % limit.shape[0]].real
        rows = sparse.vstack([limits, forms.real, forms.imag], format="csr")
        cone_by_cone = np.arange(3 * count).reshape(3, -1).T.ravel()
        self._add(rows[cone_by_cone], [clarabel.SecondOrderConeT(3)] * count)

    def sum_within(self, parts: list[Forms], limit: Forms) -> None:
        """The greatest |form| of each part, summed over the parts, is at most the limit."""
        for part in parts[1:]:
            share = self.new_bound()
            self.each_within(part, share)
            limit = limit - share
        self.each_within(parts[0], limit)

    def norm_within(self, forms: list[Forms], limit: Forms) -> None:
        """The length of all the forms together is at most the limit."""
        stack = sparse.vstack(forms, format="csr")
        rows = sparse.vstack([limit, stack.real, stack.imag], format="csr")
        self._add(rows, [clarabel.SecondOrderConeT(rows.shape[0])])

    def _add(self, rows: Forms, cones: list[Any]) -> None:
        if rows.shape[0]:
            self._rows.append(rows)
            self._cones += cones

    def value(self, bound: Forms) -> float:
        """What a bound came to in the latest solution."""
        return float((bound @ self._solution)[0])

    def minimise(self, cost: Forms) -> Complexes | None:
        """The best weights, or None if there are none that meet the constraints."""
        rows = sparse.csc_matrix(sparse.vstack(self._rows))
        rows.eliminate_zeros()
        used = self._next_bound
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        # One thread and one factorisation give the same bits every time, which a replay relies on.
        settings.max_threads = 1
        settings.direct_solve_method = "qdldl"
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix((used, used)),
            cost.toarray()[0, :used],
            -rows[:, :used],
            rows[:, -1].toarray()[:, 0],
            self._cones,
            settings,
        ).solve()
        if str(solution.status) not in ("Solved", "AlmostSolved"):
            return None
        self._solution[:used] = solution.x
        real, imag = np.reshape(solution.x[: 2 * self._weights], (2, -1))
        return np.asarray(real + 1j * imag)
