"""Data meets x by label or by key, whatever order it comes in."""

import pickle
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from common import close

import fpqsm_jax as fp

GAIN = pd.Series({"a": 3.0, "b": 1.0, "c": 2.0})
STOCK = pd.Series({"steel": 1.0, "labour": 10.0})
USE = pd.DataFrame([[1.0, 0, 0], [0, 1, 4]], STOCK.index, GAIN.index)
CAP = pd.Series({"a": 5.0, "b": 6.0, "c": 7.0})
BEST = pd.Series({"a": 1.0, "b": 6.0, "c": 1.0})
TURN = ["c", "a", "b"]
POINT = np.array([4.0, -2, 9])


def plan(gain=GAIN, use=USE, stock=STOCK, cap=CAP):
    return fp.Problem(
        fp.LinearFractional(gain, 0, 0, 1), [fp.Polyhedron(use, upper=stock)], fp.Box(0, cap), True
    )


def same(found, due):
    check = pd.testing.assert_series_equal if due.ndim == 1 else pd.testing.assert_frame_equal
    check(found, due, atol=1e-6, check_names=False)


@pytest.mark.parametrize(
    "change",
    [{"use": USE[TURN]}, {"stock": STOCK[::-1]}, {"use": USE[::-1]}, {"cap": CAP[TURN]}],
    ids=["columns", "limits", "rows", "bounds"],
)
def test_the_order_of_labels_does_not_matter(change):
    same(fp.solve(plan(**change), np.zeros(3)).to_pandas(), BEST)


def test_x_has_the_order_of_x0_or_else_of_the_first_data():
    same(fp.solve(plan(GAIN[TURN]), np.zeros(3)).to_pandas(), BEST[TURN])
    first = fp.solve(plan(), 0 * GAIN[TURN])
    close(first.x, BEST[TURN], 1e-6)
    for start in first, first.state, pickle.loads(pickle.dumps(first)):
        same(fp.solve(plan(), start).to_pandas(), BEST[TURN])


@pytest.mark.parametrize(
    "make",
    [
        lambda v: fp.Box(-v, v[::-1] if isinstance(v, pd.Series) else v),
        lambda v: fp.Ball(v, 1),
        lambda v: fp.L1Ball(v, 1),
        lambda v: fp.HalfSpace(v, 1),
        lambda v: fp.Affine(v, 1),
        lambda v: fp.average(fp.firm_up(fp.Polyhedron(v, upper=1)), fp.Box(0, v)),
        lambda v: fp.LinearFractional(v, 0, v * v, 1),
        lambda v: lambda x: fp.CobbDouglas(1, v / 10, v, 1)(abs(x)),
    ],
)
def test_every_set_and_objective_aligns(make):
    close(make(GAIN[TURN])(pd.Series(POINT, GAIN.index)), make(GAIN.to_numpy())(POINT), 1e-14)


def test_stepping_by_hand_and_sweeping_align():
    method, x0 = fp.FPQSM(0.1), pd.Series(POINT, TURN)
    plain = plan(*(np.asarray(v) for v in (GAIN[TURN], USE[TURN], STOCK, CAP[TURN])))
    due = method.step(plain, method.init(plain, POINT)).x
    close(method.step(plan(), method.init(plan(), x0)).x, due, 1e-14)
    for starts in [x0], x0.to_frame().T:
        found = fp.sweep(plan(), starts, [0.1], max_steps=1).to_pandas()
        close(found[TURN].to_numpy()[0], due, 1e-14)


def test_labels_pass_through_jit():
    run = jax.jit(lambda problem: fp.solve(problem, jnp.zeros(3), method=fp.FPQSM(1.0), max_steps=5))
    same(run(plan(GAIN[TURN])).to_pandas(), run(plan()).to_pandas()[TURN])


def test_a_matrix_and_a_dict_of_series():
    caps = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], ["u", "v"], GAIN.index, float)
    close(fp.Box(0, caps[TURN][::-1])(caps * 9), caps, 0)
    close(fp.Box(0, GAIN[TURN])(caps * 9), [GAIN, GAIN], 0)
    problem = fp.Problem(fp.CappedNorm(99), domain=fp.Box({"m": caps[TURN], "v": CAP[TURN], "t": 2}, 99))
    found = fp.solve(problem, {"m": 0 * caps, "t": 0.0, "v": np.zeros(3)}, method=fp.FPQSM(1.0), max_steps=1)
    same(found.to_pandas()["m"], caps)
    same(found.to_pandas()["v"], CAP[TURN])
    assert found.to_pandas()["t"] == 2


def test_the_default_index_means_positions_beside_names_and_labels_beside_integers():
    close(fp.Box(0, pd.Series([1, 2, 3]))(9 * GAIN), [1, 2, 3], 0)
    close(fp.Box(0, pd.Series([3, 1, 2]).sort_values())(pd.Series([9, 9, 9])), [3, 1, 2], 0)
    close(fp.Polyhedron(USE.set_axis(["r", "r"]), upper=99).violation(GAIN), 0, 0)


def test_a_batch_of_tables():
    gains = pd.DataFrame([GAIN, GAIN * [1, 1, 9]], ["may", "june"])
    steel = pd.Series({"june": 2.0, "may": 1.0})
    build = lambda row: plan(row[0], stock=jnp.stack([row[1], 10]))
    found = fp.solve_batch(build, (gains[TURN], steel), np.zeros(3)).to_pandas()
    same(found, pd.DataFrame([[1, 6, 1], [2, 0, 2.5]], gains.index, GAIN.index, float))


KEYED = {"c": 0.0, "a": 0.0, "b": 0.0}


def test_labels_meet_the_keys_of_a_dict():
    with warnings.catch_warnings(action="error"):
        same(fp.solve(plan(GAIN[TURN], USE[TURN]), KEYED).to_pandas(), BEST)


@pytest.mark.parametrize(
    "change", [{"use": USE.to_numpy()}, {"gain": GAIN.to_list()}], ids=["matrix", "vector"]
)
def test_plain_data_keeps_the_sorted_order_and_says_so(change):
    with pytest.warns(UserWarning, match=r"sorted order, \['a'\], \['b'\], \['c'\]") as seen:
        same(fp.solve(plan(**change), KEYED).to_pandas(), BEST)
    assert seen[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        plan(**change).value(dict(sorted(KEYED.items())))
        fp.Polyhedron(np.ones(3), upper=1)(KEYED)


WHOLE = np.array([[1.0, 0, 0, 2, 3], [4, 0, 0, 5, 6]])
TREE = {"w": np.array([7.0, 8]), "t": 9.0, "u": {"v": np.ones(2)}}


@pytest.mark.parametrize("kind", [fp.Affine, fp.Polyhedron])
@pytest.mark.parametrize("convert", [np.ndarray.tolist, jnp.asarray, scipy.sparse.csr_array, pd.DataFrame])
def test_blocks_by_key(kind, convert):
    blocks = kind({"w": convert(WHOLE[:, 3:]), "u": {"v": 0}, "t": WHOLE[:, 0]}, [100, 200])
    due = kind(WHOLE, [100, 200])(np.array([9.0, 1, 1, 7, 8]))
    for image in blocks(TREE), jax.jit(lambda blocks: blocks(TREE))(blocks):
        chex.assert_trees_all_close(image, {"t": due[0], "u": {"v": due[1:3]}, "w": due[3:]}, rtol=1e-12)


def test_labelled_blocks_are_solved():
    use = {"rest": USE[["c", "b"]], "a": USE["a"][::-1]}
    split = lambda values: {"rest": values[["b", "c"]], "a": values["a"]}
    found = fp.solve(plan(split(GAIN), use, STOCK[::-1], split(CAP)), split(0 * GAIN)).to_pandas()
    same(found["rest"], BEST[["b", "c"]])
    close(found["a"], 1, 1e-6)


MISTAKES = [
    (lambda: plan(cap=CAP[:2]).value(GAIN), "Box: upper must have the labels of x0, but it lacks 'c'"),
    (lambda: plan(use=USE.rename(columns={"b": "z"})).value(POINT), "matrix.*lacks 'b' and adds 'z'"),
    (lambda: plan(stock=STOCK[:1]), "upper must have the labels of the rows.*lacks 'labour'"),
    (lambda: plan(cap=CAP[["a", "b", "b"]]).value(POINT), "upper has doubled labels, 'b'"),
    (lambda: plan().value({"a": 1, "b": 1, "z": 1}), "x0's keys, but it lacks 'z' and adds 'c'"),
    (lambda: fp.Box(GAIN, GAIN[TURN] - [0, 1, 0]), "got 3.0 > 2.0"),
    (lambda: fp.Box(0, pd.Series([1, None], dtype="Float64")), "Box: upper must be"),
    (lambda: fp.Affine({"w": [1, 1]}, 0)(TREE), r"blocks for \['w'\], but x0 has \['t'\]"),
    (lambda: fp.Affine({"w": [1, 1]}, 0)(POINT), "x0 has no keys"),
    (lambda: fp.Affine({"w": [1, 1, 1], "t": 1, "u": {"v": 0}}, 0)(TREE), r"\['w'\] has shape \(1, 3\)"),
    (lambda: fp.Affine({"w": [1, 1], "t": 1, "u": {"v": 0}}, [0, 0])(TREE), "rhs has 2 entries"),
    (lambda: fp.Polyhedron({"w": [1, np.nan]}), "matrix must be finite"),
    (lambda: fp.Box(0, np.ma.masked_equal([1, 2], 2)), "upper has a masked entry at index 1"),
    (lambda: fp.Polyhedron([np.ma.masked_equal([1, 2], 2)]), r"matrix\[0\] has a masked entry"),
    (lambda: fp.solve_batch(plan, np.ma.masked_equal([[1, 2, 3]], 2), POINT), "data has a masked entry"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_errors_name_the_cause(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
