"""A portfolio layer, from forecast means to weights, as this package, qpax and cvxpylayers write it.

We get the ratio as a user writes it. The peers get the expert's program in y = w / (mean·w), well scaled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Weights = Callable[[Any, Any], Any]
"""Of the means and the risk's data, which is an argument, as it would be in training."""

LANES, ASSETS, PERIODS, CAP = 64, 30, 120, 0.3
TAIL = 6  # periods in the shortfall, which is at 95%
RISKS = {"sharpe": "Sharpe", "shortfall": "Shortfall"}
SMOOTHING = 0.1
PERCENT = 100  # the peers' returns are in percent, so that their absolute tolerances suit
QPAX_TOL, QPAX_KAPPA = 1e-8, 1e-3  # κ is where qpax takes a smoothed derivative, at its own default

_rng = np.random.default_rng(0)
RETURNS = _rng.normal(0.01, 0.04, (LANES, PERIODS, ASSETS)) + _rng.normal(0, 0.03, (LANES, PERIODS, 1))
MEANS, COVARIANCES = RETURNS.mean(1), np.array([np.cov(window.T) for window in RETURNS])
RISK_DATA = {"sharpe": COVARIANCES, "shortfall": RETURNS}
EQUAL = np.full(ASSETS, 1 / ASSETS)


def loss(weights: Any) -> Any:
    return (weights**2).sum()


def ratios(risk: str, weights: np.ndarray) -> np.ndarray:
    """Each lane's ratio, by NumPy alone."""
    returns = np.einsum("ktn,kn->kt", RETURNS, weights)
    risks = returns.std(1, ddof=1) if risk == "sharpe" else -np.sort(returns)[:, :TAIL].mean(1)
    return returns.mean(1) / risks


def builder(risk: str) -> Callable[[Any], Any]:
    import fpqsm_jax as fp

    def build(row: Any) -> fp.Problem:
        mean, data = row
        volatility = lambda w: jnp.sqrt(w @ data @ w)
        shortfall = lambda w: fp.risk.expected_shortfall(data @ w, 1 - TAIL / PERIODS)
        ratio = fp.Ratio(lambda w: mean @ w, volatility if risk == "sharpe" else shortfall)
        return fp.Problem(ratio, [fp.Box(0, CAP)], fp.Simplex(1), maximize=True)

    return build


def ours(risk: str, smooth: bool) -> Weights:
    import fpqsm_jax as fp

    build = builder(risk)
    return lambda *data: fp.solve_batch(build, data, EQUAL, smoothing=SMOOTHING * smooth).x


def ours_in_torch(risk: str, smooth: bool) -> Weights:
    import fpqsm_jax as fp

    layer = fp.torch_layer(builder(risk), EQUAL, smoothing=SMOOTHING * smooth, compiled=True)
    return lambda *data: layer(data).x


def by_qpax(risk: str, smooth: bool) -> Weights:
    import qpax

    limits = np.r_[-np.eye(ASSETS), np.eye(ASSETS) - CAP]

    def program(data: Any) -> tuple[Any, Any, Any]:
        """The quadratic cost, the linear cost, and the rows that are at most zero."""
        if risk == "sharpe":
            return PERCENT**2 * data, jnp.zeros(ASSETS), limits
        # After y come the threshold, and each period's loss beyond it.
        excess, size = np.c_[np.zeros(PERIODS), -np.eye(PERIODS)], ASSETS + 1 + PERIODS
        rows = [
            [limits, np.zeros((len(limits), 1 + PERIODS))],
            [np.zeros((PERIODS, ASSETS)), excess],
            [-PERCENT * data, excess - np.eye(1, 1 + PERIODS)],
        ]
        return (
            jnp.zeros((size, size)),
            jnp.r_[jnp.zeros(ASSETS), 1, jnp.ones(PERIODS) / TAIL],
            jnp.block(rows),
        )

    def lane(mean: Any, data: Any) -> Any:
        square, cost, rows = program(data)
        gain = jnp.pad(PERCENT * mean, (0, len(cost) - ASSETS))[None]
        settings = {"solver_tol": QPAX_TOL, "target_kappa": QPAX_KAPPA if smooth else QPAX_TOL}
        y = qpax.solve_qp_primal(square, cost, gain, jnp.ones(1), rows, jnp.zeros(len(rows)), **settings)
        return y[:ASSETS] / y[:ASSETS].sum()

    # Under `vmap`, factorisations as large as the shortfall's can hang jaxlib's thread pool.
    return jax.vmap(lane) if risk == "sharpe" else lambda *given: jax.lax.map(lambda row: lane(*row), given)


def by_cvxpylayers(risk: str, **solver_args: Any) -> Weights:
    import cvxpy as cp
    import torch
    from cvxpylayers.torch import CvxpyLayer

    arrays = np.linalg.cholesky(COVARIANCES).mT if risk == "sharpe" else RETURNS
    y, mean, data = cp.Variable(ASSETS), cp.Parameter(ASSETS), cp.Parameter(arrays.shape[1:])
    cost = cp.norm(data @ y) if risk == "sharpe" else cp.sum_largest(-data @ y, TAIL) / TAIL
    program = cp.Problem(cp.Minimize(cost), [mean @ y == 1, y >= 0, y <= CAP * cp.sum(y)])
    layer, scaled = CvxpyLayer(program, [mean, data], [y]), torch.tensor(PERCENT * arrays)

    def weights(means: Any, _: Any) -> Any:
        """The risk's data was factorised and scaled beforehand."""
        [found] = layer(PERCENT * means, scaled, solver_args=solver_args)
        return found / found.sum(1, keepdim=True)

    return weights


def disagreement(found: np.ndarray, due: np.ndarray) -> float:
    """The median over lanes, as a lane near a kink has no one right gradient. NaN if any lane has one."""
    return float(np.median(np.abs(found - due).max(1) / np.abs(due).max(1)))
