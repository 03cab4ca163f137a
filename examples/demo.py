"""The paper's bounded experiment, the same with its limits hidden, and 700 portfolios on real returns."""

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
    best, best_took = timed(lambda: fp.solve(problem, starts[0]))
    print("Maximising Cobb-Douglas efficiency: 100 factors of production, 100 funding limits\n")
    print(f"default method  {best.value:.7f}, {fp.Status(int(best.status)).name} in {best_took}")
    print(f"Algorithm 1     48 runs of {STEPS:,} steps, with the paper's six step rules, in {took}\n")
    print(f"{'step rule':16}" + "".join(f"{name:>11}" for name in rules))
    for index, row in enumerate(np.asarray(grid.value)):
        cells = (f"{value:11.7f}" if value > 0 else f"{'zero':>11}" for value in row)
        print(f"{f'start {index}':16}" + "".join(cells))
    for name, field in (("mean residual", grid.residual), ("mean violation", grid.violation)):
        print(f"{name:16}" + "".join(f"{value:11.1e}" for value in np.mean(field, axis=0)))
    print(
        "\nzero: the run ends with some factor at 0, and efficiency is a product of all of them. The starts"
        "\nare far outside the limits, and the pull towards them drives small factors to 0 faster than short"
        "\nsteps can raise them. Algorithm 1 turns on its step rule; fp.tune learns one.\n"
    )


def hidden_limits() -> None:
    problem, starts = fp.paper.bounded()
    (limits,) = problem.constraints
    mapping = fp.FixedPoints(lambda x: limits(x))  # the mean of 200 projections, as a plain function
    hidden = fp.Problem(problem.objective, [mapping], problem.domain, maximize=True)
    found, took = timed(lambda: fp.solve(hidden, starts[0]))
    print("The same problem, with the limits known only as a mapping that leaves feasible points still\n")
    print(f"default method  {found.value:.7f}, {fp.Status(int(found.status)).name} in {took}")
    print(f"{'':16}{found.steps} steps; the hidden limits hold within {problem.violation(found.x):.0e}\n")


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
    hidden_limits()
    rolling_portfolios()
