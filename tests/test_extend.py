"""New sets, objectives, rules and methods, written with public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp
from fpqsm_jax import extend

TARGET = np.array([3.0, -1.0, 0.5])
DISTANCE = fp.Quasiconvex(lambda x: jnp.sum((x - TARGET) ** 2) + 1)


class AtLeast(extend.Projection):
    floor: float

    def apply(self, x):
        return extend.namespace(x).clip(x, min=self.floor)

    def pieces(self, x):
        xp = extend.namespace(x)
        return (extend.Bounds(xp.full_like(x, self.floor), xp.full_like(x, np.inf)),)


class OnlyMapping(extend.Projection):
    def apply(self, x):
        return extend.namespace(x).clip(x, min=1)


class ZeroSum(extend.Projection):
    def apply(self, x):
        return x - x.mean()

    def pieces(self, x):
        xp = extend.namespace(x)
        return (extend.Rows(xp.ones_like(x)[None], xp.zeros_like(x[:1]), xp.zeros_like(x[:1])),)


class Disc(extend.Projection):
    def apply(self, x):
        return x / jnp.maximum(jnp.linalg.norm(x), 1)

    def pieces(self, x):
        return (extend.Curved(lambda y: (y @ y)[None], extend.namespace(x).ones_like(x[:1])),)


@pytest.mark.parametrize(
    ("member", "nearest", "proved"),
    [
        (AtLeast(1.0), [3, 1, 1], True),
        (ZeroSum(), TARGET - TARGET.mean(), True),
        (Disc(), TARGET / np.linalg.norm(TARGET), False),
        (OnlyMapping(), [3, 1, 1], False),
    ],
    ids=["bounds", "rows", "curved", "mapping"],
)
def test_the_default_solves_over_a_new_set(member, nearest, proved):
    close(member(TARGET), nearest, 1e-15)
    solution = fp.solve(fp.Problem(DISTANCE, [member]), np.zeros(3))
    assert solution.status == fp.Status.OPTIMAL
    assert solution.proved == proved
    close(solution.value, np.sum((TARGET - nearest) ** 2) + 1, 1e-7)


def test_a_field_of_a_new_set_has_a_derivative():
    value = lambda floor: fp.solve(fp.Problem(DISTANCE, domain=AtLeast(floor)), np.zeros(3)).value
    close(jax.grad(value)(1.0), 2 * (1 + 1) + 2 * (1 - 0.5), 1e-6)


def test_a_hook_overrides_and_extends_that_of_a_built_in_set():
    class Halfway(fp.Box):
        def apply(self, x):
            return (x + super().apply(x)) / 2

    close(Halfway(0, 1)(TARGET), [2, -0.5, 0.5], 0)


def test_a_missing_hook_is_named():
    class Empty(extend.Set):
        pass

    with pytest.raises(NotImplementedError, match=r"Empty must define apply"):
        Empty()(TARGET)


class Bump(extend.Objective):
    centre: np.ndarray

    def value(self, x):
        return 1 / (1 + jnp.sum((x - self.centre) ** 2))


class BumpWithNormal(Bump):
    def subgradient(self, x):
        return self.centre - x


@pytest.mark.parametrize("kind", [Bump, BumpWithNormal])
def test_a_new_objective(kind):
    problem = fp.Problem(kind(TARGET), domain=fp.Box(0, 2), maximize=True)
    solution = fp.solve(problem, np.ones(3))
    assert solution.status == fp.Status.OPTIMAL and not solution.proved
    close(solution.value, 1 / 3, 1e-7)
    close(problem.subgradient(jnp.zeros(3)), -TARGET / np.linalg.norm(TARGET), 1e-15)


class Geometric(extend.Rule):
    first: float
    rate: float

    def step_at(self, k):
        return self.first * self.rate ** (k - 1)


class Averaged(extend.SubgradientMethod):
    weight: float = 0.5

    def move(self, oracles, x, size):
        return self.weight * x + (1 - self.weight) * oracles.mapping(x - size * oracles.subgradient(x))


def test_a_new_rule_and_a_new_method_give_algorithm_1():
    gain = fp.Quasiconvex(lambda x: -((x["a"] - 3) ** 2) - jnp.sum(x["b"] ** 2))
    problem = fp.Problem(gain, [fp.Ball(0, 2)], fp.Box(0.5, 5), maximize=True)
    x0 = {"a": 1.0, "b": np.array([4.0, 2.0])}
    ours = fp.solve(problem, x0, method=Averaged(Geometric(1.0, 0.9)), max_steps=30)
    theirs = fp.solve(problem, x0, method=fp.FPQSM(lambda count: 0.9 ** count.astype(float)), max_steps=30)
    close(ours.state.point, theirs.state.point, 1e-12)
    close(ours.best.value, theirs.best.value, 1e-12)
    close(Geometric(1.0, 0.9)(3), 0.81, 1e-15)


def test_a_new_method_checks_its_step_size():
    with pytest.raises(ValueError, match="Averaged: step_size must be finite and positive"):
        Averaged(-1.0)


class Bisection(extend.Method):
    """For one variable, within `reach` of the start. `trust` times the gap is what it holds to tol."""

    reach: float
    lipschitz: float
    trust: float = 1.0

    def begin(self, oracles, x):
        return jnp.asarray(self.reach, x.dtype)

    def advance(self, oracles, x, reach):
        return x - reach / 2 * oracles.subgradient(x), reach / 2

    def report(self, oracles, x, reach, tol):
        gap = self.lipschitz * reach
        done = self.trust * gap <= tol * jnp.abs(oracles.value(x))
        return extend.Report(jnp.where(done, fp.Status.OPTIMAL, fp.Status.MAX_STEPS), gap)


VALLEY = fp.Quasiconvex(lambda x: jnp.abs(x[0] - np.pi) + 1)


def test_a_new_method_ends_and_resumes(tmp_path):
    problem, method = fp.Problem(VALLEY), Bisection(8.0, 1.0)
    first = fp.solve(problem, np.zeros(1), method=method, max_steps=10)
    assert first.status == fp.Status.MAX_STEPS
    fp.save_state(tmp_path / "run.npz", first.state)
    state = fp.load_state(tmp_path / "run.npz", problem, np.zeros(1), method=method)
    solution = fp.solve(problem, state, method=method)
    assert solution.status == fp.Status.OPTIMAL and solution.steps == 30  # 8·2⁻³⁰ < 1e-8 < 8·2⁻²⁹
    close(solution.x, [np.pi], 1e-8)


@pytest.mark.parametrize(
    ("sets", "trust"),
    [([fp.Box(0, 1)], 1.0), ([fp.FixedPoints(lambda x: x / 2)], 1.0), ([], 0.0)],
    ids=["outside", "not fixed", "wide gap"],
)
def test_a_false_claim_of_a_new_method_is_withdrawn(sets, trust):
    solution = fp.solve(fp.Problem(VALLEY, sets), np.zeros(1), method=Bisection(8.0, 1.0, trust))
    assert solution.status == fp.Status.STALLED
