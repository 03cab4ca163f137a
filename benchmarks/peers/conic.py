"""Cobb-Douglas efficiency as an exponential-cone program, given straight to Clarabel and SCS."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scs
from scipy import sparse

from benchmarks.peers.instance import Instance


@dataclass(frozen=True)
class Answer:
    x: np.ndarray
    multipliers: np.ndarray
    seconds: float  # by the solver's own clock, which leaves out building the program
    status: str


class CharnesCooper:
    """Minimise q·v with b - A v in the cones, for v = (y, t, z, u) and x = y / t.

    u ≤ log y carries the objective. z = B y holds the normalised rows, so that the matrix enters
    once rather than once for each side. The cost is fixed at n, which keeps y near 1.
    """

    def __init__(self, data: Instance) -> None:
        m, n = data.matrix.shape
        norms, each_row, each = data.row_norms, sparse.eye_array(m), sparse.eye_array(n)
        rows = sparse.diags_array(1 / norms) @ sparse.csr_array(data.matrix)
        first, _, third = (sparse.kron(each, slot[:, None], format="csr") for slot in np.eye(3))
        blocks = [
            [data.costs[None], np.array([[data.fixed_cost]]), None, None],
            [rows, None, -each_row, None],
            [None, (data.lower / norms)[:, None], -each_row, None],
            [None, -(data.upper / norms)[:, None], each_row, None],
            [each, np.full((n, 1), -data.cap), None, None],
            [-third, None, None, -first],
        ]
        self.data, self.equalities, self.inequalities = data, 1 + m, 2 * m + n
        self.a = sparse.csc_matrix(sparse.block_array(blocks))
        self.a.eliminate_zeros()
        self.b = np.r_[n, np.zeros(3 * m + n), np.tile([0.0, 1.0, 0.0], n)]
        self.q = np.r_[np.zeros(n + 1 + m), -n * data.exponents]

    def answer(self, primal: np.ndarray, dual: np.ndarray, seconds: float, status: str) -> Answer:
        m, n = self.data.matrix.shape
        x = primal[:n] / primal[n]
        weights = dual[1 : 1 + m] / self.data.row_norms / dual[0]
        return Answer(x, weights * self.data.value(x) / self.data.cost(x), seconds, status)


def by_clarabel(data: Instance, tolerance: float) -> Answer:
    form, settings = CharnesCooper(data), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
    cones += [clarabel.ExponentialConeT() for _ in data.costs]
    no_quadratic = sparse.csc_matrix((len(form.q), len(form.q)))
    result = clarabel.DefaultSolver(no_quadratic, form.q, form.a, form.b, cones, settings).solve()
    return form.answer(np.array(result.x), np.array(result.z), result.solve_time, str(result.status))


def by_scs(data: Instance, tolerance: float) -> Answer:
    form = CharnesCooper(data)
    cones = {"z": form.equalities, "l": form.inequalities, "ep": len(data.costs)}
    program = {"A": form.a, "b": form.b, "c": form.q}
    result = scs.solve(program, cones, eps_abs=tolerance, eps_rel=tolerance, verbose=False)
    info = result["info"]
    seconds = (info["setup_time"] + info["solve_time"]) / 1000
    return form.answer(result["x"], result["y"], seconds, info["status"])


def certified_optimum(data: Instance) -> float:
    """The optimum, pinned between a feasible point and a dual bound to 2% of what is judged."""
    for tolerance in (1e-10, 1e-12):
        answer = by_clarabel(data, tolerance)
        bound = data.upper_bound(answer.x, answer.multipliers)
        if data.error(answer.x, bound) <= 2e-8:
            return bound
    raise RuntimeError(f"the reference is certified only to {data.error(answer.x, bound):.1e}")
