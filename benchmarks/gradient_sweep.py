"""Derivatives of random combinations of objective and limits, against finite differences in float64.

    python -m benchmarks.gradient_sweep [--count 2000] [--seed 0] [--smoothing 0.1] [--jit] [--forward]

Each recipe is one batch, differentiated by every random number in it. A lane's derivative is compared along
one direction in those numbers, for the value and for one random combination of the entries of x. A lane
is not compared where the differences disagree among themselves, as at a kink, or where x is not unique.
"""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fpqsm_jax as fp
from benchmarks.combinations.lanes import Lanes
from benchmarks.families.references import NoReference
from benchmarks.timing import markdown_table

LANES = 10  # of one recipe; tracing its derivatives costs as much as hundreds of solves
# For the solves that are differenced. Along a curved cone x can be off by the root of tol, and that error
# changes smoothly with the data. So a difference that disagrees is taken again at the second tol.
TOLS = 1e-12, 1e-15
NEWTON = fp.Newton()  # no fallback of the default method gets nearer
FIRST_STEP = 1e-4  # of a central difference, which settles most lanes with two solves
STEPS = (3e-3, 3e-4, 3e-5, 2e-2)  # of five-point differences: the usual, two near a kink, for a noisy x
LEAST_SLOPE = 0.1  # errors are relative to at least this share of the size of x or of the value
MARGIN = 3  # a difference counts as known to this many times its estimated error
SAME_POINT = 1e-3  # two solvers that end further apart have found different optima
VANISHING = 1e-9  # a smoothing whose effect, of the order of its root at worst, is below the tolerance
RECIPES_BETWEEN_RELEASES = 10  # compiled code takes memory maps, of which a process may hold only so many
OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # at Python's default, collecting is a quarter of tracing's time
OUTPUTS = ("x", "value")


class Trial(NamedTuple):
    x64: bool
    smoothing: float
    tolerance: float | None  # None if the derivative need only be finite
    share: float = 1  # of the compared lanes, that must be within the tolerance

    def __str__(self) -> str:
        return ("float64" if self.x64 else "float32") + f", smoothing {self.smoothing:g}" * bool(
            self.smoothing
        )


def trials(smoothing: float) -> list[Trial]:
    if not smoothing:
        return [Trial(True, 0, 1e-5), Trial(False, 0, 1e-3, 0.95)]
    return [Trial(True, VANISHING, 1e-3), Trial(True, smoothing, None), Trial(False, smoothing, None)]


def payoff(lanes: Lanes) -> np.ndarray:
    weights = np.random.default_rng(lanes.seed).normal(size=lanes.x0.shape)
    return weights / np.linalg.norm(weights)


def slopes(lanes: Lanes, trial: Trial, jit: bool = False, forward: bool = False) -> tuple[Any, np.ndarray]:
    """Each lane's status, and its two derivatives. A NaN anywhere in a gradient makes that one NaN."""

    def outputs(data: Any) -> Any:
        solution = fp.solve_batch(lanes.build, data, lanes.x0, smoothing=trial.smoothing)
        return (solution.x @ payoff(lanes), solution.value), solution.status

    def both(data: Any, direction: Any) -> Any:
        if forward:
            return jax.jvp(outputs, (data,), (direction,), has_aux=True)[:0:-1]
        _, linear, status = jax.linearize(outputs, data, has_aux=True)
        mask = jnp.asarray(status == fp.Status.OPTIMAL, float)
        pull = lambda k: jax.linear_transpose(lambda change: linear(change)[k], data)(mask)[0]
        return status, [pull(k) for k in range(len(OUTPUTS))]

    with jax.enable_x64(trial.x64):
        given = jax.tree.map(jnp.asarray, (lanes.data, lanes.direction))
        status, found = jax.device_get((jax.jit(both) if jit else both)(*given))
    along = lambda gradient: sum(
        (gradient[key] * change).reshape(len(change), -1).sum(1) for key, change in lanes.direction.items()
    )
    return status, np.stack(found if forward else list(map(along, found)), axis=1)


class Difference(NamedTuple):
    """Each field has an entry for each output."""

    slope: np.ndarray
    scale: np.ndarray
    doubt: np.ndarray  # relative to the scale


def point_of(solution: fp.Solution) -> np.ndarray:
    """x and then the value. So tight a tol may end as STALLED, and the doubt then judges the point."""
    is_usable = np.isin(solution.status, (fp.Status.OPTIMAL, fp.Status.STALLED))[..., None]
    return np.where(is_usable, np.concat([solution.x, np.expand_dims(solution.value, -1)], axis=-1), np.nan)


class Reference:
    """Finite differences for one lane, which are made sharper only on demand."""

    def __init__(self, lanes: Lanes, lane: int, solved: dict[Any, np.ndarray]) -> None:
        self.lanes, self.lane, self._solved = lanes, lane, solved

    @staticmethod
    def for_each(lanes: Lanes, count: int) -> list["Reference"]:
        """The first two solves of every lane share a batch."""
        steps = FIRST_STEP, -FIRST_STEP
        rows = [lanes.row(lane, step) for lane in range(count) for step in steps]
        data = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        with jax.enable_x64(True):
            found = fp.solve_batch(lanes.build, data, lanes.x0, method=NEWTON, tol=TOLS[0])
        keys, points = [(step, TOLS[0]) for step in steps], np.split(point_of(found), count)
        return [Reference(lanes, lane, dict(zip(keys, pair))) for lane, pair in enumerate(points)]

    def at(self, step: float, tol: float = TOLS[0]) -> np.ndarray:
        if (step, tol) not in self._solved:
            with jax.enable_x64(True):
                problem = self.lanes.build(self.lanes.row(self.lane, step))
                self._solved[step, tol] = point_of(fp.solve(problem, self.lanes.x0, method=NEWTON, tol=tol))
        return self._solved[step, tol]

    def _difference(self, point: np.ndarray, slope: np.ndarray, error: np.ndarray) -> Difference:
        sizes = lambda both: np.array([np.linalg.norm(both[:-1]), abs(both[-1])])
        # The problems are drawn at a scale of 1, which stands in where x or the value is near zero.
        scale = np.maximum(sizes(slope), LEAST_SLOPE * np.maximum(sizes(point), LEAST_SLOPE))
        doubt = np.nan_to_num(MARGIN * sizes(error) / scale, nan=np.inf)
        return Difference(np.array([slope[:-1] @ payoff(self.lanes), slope[-1]]), scale, doubt)

    def central(self) -> Difference:
        up, down = self.at(FIRST_STEP), self.at(-FIRST_STEP)
        return self._difference(up, (up - down) / (2 * FIRST_STEP), np.full_like(up, np.inf))

    def five_point(self, step: float, tol: float = TOLS[0]) -> Difference:
        """The fourth difference shows both noise and a kink."""
        points = np.array([self.at(k * step, tol) for k in range(-2, 3)])
        slope, fourth = np.array([[1, -8, 0, 8, -1], [12, -48, 72, -48, 12]]) @ points / (12 * step)
        return self._difference(points[2], slope, fourth)

    def is_unique(self) -> bool:
        try:
            return bool(np.abs(self.lanes.witness(self.lane) - self.at(0)[:-1]).max() <= SAME_POINT)
        except NoReference:
            return True

    def judge(self, output: int, slope: float, tolerance: float) -> tuple[str, str]:
        """The outcome, and the figures behind it."""
        agrees = lambda found: abs(slope - found.slope[output]) <= tolerance * found.scale[output]
        if agrees(self.central()) or agrees(self.five_point(STEPS[0])):
            return "right", ""
        if OUTPUTS[output] == "x" and not self.is_unique():
            return "not unique", ""
        if any(agrees(self.five_point(step)) for step in STEPS):
            return "right", ""
        step = min(STEPS, key=lambda step: self.five_point(step).doubt[output])
        rough, sharp = (self.five_point(step, tol) for tol in TOLS)
        if agrees(sharp):
            return "right", ""
        due, scale, doubt = (part[output] for part in rough)
        error, doubt = abs(slope - due) / scale, doubt + np.nan_to_num(abs(sharp.slope[output] - due) / scale)
        outcome = "wrong" if error > tolerance + doubt else "unsettled"
        return outcome, f"{slope:.7g}, due {due:.7g}, error {error:.1e} ± {doubt:.0e}"


def examine(lanes: Lanes, args: argparse.Namespace, counts: dict[Any, Counter]) -> None:
    references = Reference.for_each(lanes, args.lanes)
    for trial in trials(args.smoothing):
        statuses, found = slopes(lanes, trial, args.jit, args.forward)
        for (lane, output), slope in np.ndenumerate(found):
            if statuses[lane] != fp.Status.OPTIMAL:
                outcome, figures = "not OPTIMAL", fp.Status(int(statuses[lane])).name
            elif not np.isfinite(slope):
                outcome, figures = "NaN", ""
            elif trial.tolerance is None:
                outcome, figures = "finite", ""
            else:
                outcome, figures = references[lane].judge(output, slope, trial.tolerance)
            counts[trial, OUTPUTS[output]][outcome] += 1
            if outcome in ("NaN", "wrong") or (args.verbose and outcome not in ("right", "finite")):
                print(f"  lane {lane}, {trial}, {OUTPUTS[output]}: {outcome} {figures}", flush=True)


def summarise(counts: dict[Any, Counter]) -> bool:
    """Prints the table, and says whether every row holds."""
    outcomes, rows, holds = ("not OPTIMAL", "NaN", "unsettled", "not unique", "right", "wrong"), [], True
    for (trial, output), count in counts.items():
        compared = count["right"] + count["wrong"]
        holds &= not count["NaN"] and count["right"] >= trial.share * compared
        within = f"{count['right'] / compared:.1%} within {trial.tolerance:.0e}" if compared else "-"
        rows.append([trial, output, count.total(), *(count[outcome] for outcome in outcomes), within])
    print(markdown_table(["Trial", "Of", "Lanes", *outcomes, "Agreement"], rows))
    return holds


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--count", type=int, default=2000, help="problems in all, rounded up to whole recipes"
    )
    parser.add_argument("--lanes", type=int, default=LANES, help="problems of each recipe")
    parser.add_argument("--seed", type=int, default=0, help="of the first recipe")
    parser.add_argument("--smoothing", type=float, default=0, help="check it, and its limit at 0, instead")
    parser.add_argument("--jit", action="store_true", help="differentiate under jit; it compiles each recipe")
    parser.add_argument("--forward", action="store_true", help="forward mode instead of reverse")
    parser.add_argument("--verbose", action="store_true", help="list the lanes that were not compared too")
    args = parser.parse_args(arguments)
    if args.count < 1 or args.lanes < 1 or args.seed < 0 or args.smoothing < 0:
        parser.error("--count and --lanes must be positive, and --seed and --smoothing not negative")
    counts, crashes, started = defaultdict[Any, Counter](Counter), 0, time.perf_counter()
    for seed in range(args.seed, args.seed - (-args.count // args.lanes)):
        lanes = Lanes(seed, args.lanes)
        print(f"--seed {seed} --count 1: {lanes}; {time.perf_counter() - started:.0f} s in", flush=True)
        try:
            examine(lanes, args, counts)
        except KeyboardInterrupt:
            summarise(counts)
            return 1
        except Exception:  # one crash should not hide the other results
            crashes += 1
            traceback.print_exc(limit=-3, file=sys.stdout)
        if (seed + 1) % RECIPES_BETWEEN_RELEASES == 0:
            jax.clear_caches()
    holds = summarise(counts)
    print(f"\n{crashes} recipes raised an error. It took {time.perf_counter() - started:.0f} s.")
    return int(crashes > 0 or not holds)


if __name__ == "__main__":
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    sys.exit(main())
