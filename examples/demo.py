"""The paper's bounded experiment, and 700 maximum-Sharpe portfolios on real returns."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import fpqsm_jax as fp

STEPS, WINDOW, CAP = 10_000, 120, 0.3


def timed(run: Callable[[], fp.Solution]) -> tuple[fp.Solution, str]:
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        solution = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - started)
    return solution, f"{1e3 * seconds[1]:,.0f} ms ({seconds[0]:.1f} s with compilation)"


def bounded_experiment() -> None:
    (problem, starts), rules = fp.paper.bounded(), fp.paper.step_rules()
    grid, took = timed(lambda: fp.sweep(problem, starts, list(rules.values()), max_steps=STEPS))
    print(f"Cobb-Douglas efficiency, n = m = 100: Algorithm 1, 48 runs of {STEPS:,} steps in {took}\n")
    print(f"{'step rule':16}" + "".join(f"{name:>11}" for name in rules))
    for index, row in enumerate(np.asarray(grid.value)):
        print(f"{f'start {index}':16}" + "".join(f"{value:11.7f}" for value in row))
    for name, field in (("mean residual", grid.residual), ("mean violation", grid.violation)):
        print(f"{name:16}" + "".join(f"{value:11.1e}" for value in np.mean(field, axis=0)))
    best, took = timed(lambda: fp.solve(problem, starts[0]))
    print(f"{'true optimum':16}{best.value:11.7f}  {fp.Status(int(best.status)).name} by default in {took}\n")


def portfolio(window: tuple[jax.Array, jax.Array]) -> fp.Problem:
    mean, covariance = window
    sharpe = fp.Ratio(lambda w: mean @ w, lambda w: jnp.sqrt(w @ covariance @ w))
    return fp.Problem(sharpe, constraints=[fp.Box(0, CAP)], domain=fp.Simplex(1), maximize=True)


def rolling_portfolios() -> None:
    months, names, excess = fp.datasets.industry_returns()
    windows, ends = sliding_window_view(excess, WINDOW, axis=0), months[WINDOW - 1 :]
    data, equal = (windows.mean(axis=2), np.array([np.cov(w) for w in windows])), np.full(12, 1 / 12)
    method = fp.FPQSM(fp.diminishing(5))
    rough, rough_took = timed(lambda: fp.solve_batch(portfolio, data, equal, method=method, max_steps=5000))
    exact, exact_took = timed(lambda: fp.solve_batch(portfolio, data, equal))
    solved, ratios = np.asarray(exact.status) == fp.Status.OPTIMAL, np.asarray(exact.value)
    differences = np.asarray(rough.value) - ratios
    print(
        f"Maximum Sharpe ratios of 12 industries, {len(ends)} windows of {WINDOW} months, weights <= {CAP}\n"
    )
    print(f"default method  {solved.sum()} OPTIMAL in {exact_took}")
    print(f"Algorithm 1     within {np.abs(differences[solved]).max():.0e} of those in {rough_took}\n")
    print("window ends  monthly Sharpe  Algorithm 1  largest weights")
    for k in range(0, len(ends), 87):
        weights = np.asarray(exact.x)[k]
        held = ", ".join(f"{names[j]} {weights[j]:.2f}" for j in np.argsort(-weights)[:3])
        print(f"{ends[k]!s:11}{ratios[k]:16.5f}{ratios[k] + differences[k]:13.5f}  {held}")
    for k in np.flatnonzero(~solved):
        print(f"\n{ends[k]}: {fp.Status(int(exact.status[k])).name}. {exact.message[k]}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    bounded_experiment()
    rolling_portfolios()
