"""An affine expression with fixed coefficients as a sparse matrix and an offset, all flattened by rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .atoms import WRAPS, kind


class Rows(NamedTuple):
    """matrix @ x + offset. The offset has the expression's shape."""

    matrix: sparse.csr_array
    offset: Any


_REARRANGING = (
    *WRAPS,
    *("Promote", "broadcast_to", "reshape", "transpose", "index", "special_index"),
    *("Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri"),
)


def dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, float)


def variable_rows(shape: tuple[int, ...], first: int, columns: int) -> Rows:
    offset = np.zeros(shape)
    entries = np.ones(offset.size), first + np.arange(offset.size), np.arange(offset.size + 1)
    return Rows(sparse.csr_array(entries, shape=(offset.size, columns)), offset)


def constant_rows(value: Any, columns: int) -> Rows:
    """A sparse `value` stays sparse, since it is usually the matrix of a product."""
    return Rows(sparse.csr_array((int(np.prod(np.shape(value))), columns)), value)


def atom_rows(atom: Any, arguments: Sequence[Rows]) -> Rows:
    name = kind(atom)
    if name == "MulExpression" and all(1 <= argument.ndim <= 2 for argument in atom.args):
        return _product(atom, *arguments)
    arguments = [Rows(matrix, dense(offset)) for matrix, offset in arguments]
    rule = _rearranged if name in _REARRANGING else _RULES.get(name, _probed)
    return Rows(rule(atom, *arguments), _numeric(atom, [offset for _, offset in arguments]))


def _numeric(atom: Any, values: Sequence[np.ndarray]) -> np.ndarray:
    return dense(atom.numeric(list(values))).reshape(atom.shape)


def _positions(argument: Rows) -> np.ndarray:
    return np.arange(argument.offset.size).reshape(argument.offset.shape)


def _spread(atom: Any, argument: Rows) -> sparse.csr_array:
    if argument.offset.shape == atom.shape:
        return argument.matrix
    return argument.matrix[np.broadcast_to(_positions(argument), atom.shape).ravel()]


def _scaled(atom: Any, argument: Rows, factor: np.ndarray) -> sparse.csr_array:
    matrix = _spread(atom, argument).copy()
    matrix.data *= np.repeat(np.broadcast_to(factor, atom.shape).ravel(), np.diff(matrix.indptr))
    return matrix


def _added(atom: Any, *arguments: Rows) -> sparse.csr_array:
    first, *others = (
        _spread(atom, rows) for node, rows in zip(atom.args, arguments) if not node.is_constant()
    )
    return sum(others, first)


def _multiplied(atom: Any, left: Rows, right: Rows) -> sparse.csr_array:
    moving, fixed = (right, left) if atom.args[0].is_constant() else (left, right)
    return _scaled(atom, moving, fixed.offset)


def _summed(atom: Any, argument: Rows) -> sparse.csr_array:
    shape, size = argument.offset.shape, argument.offset.size
    kept = argument.offset.sum(atom.axis, keepdims=True).shape
    targets = np.broadcast_to(np.arange(atom.size).reshape(kept), shape).ravel()
    return sparse.csr_array((np.ones(size), (targets, np.arange(size))), (atom.size, size)) @ argument.matrix


def _product(atom: Any, left: Rows, right: Rows) -> Rows:
    if atom.args[0].is_constant():
        factor = sparse.csr_array(left.offset.reshape(-1, atom.args[0].shape[-1]))
        copies, moving = atom.size // factor.shape[0], right
        action = factor if copies == 1 else sparse.kron(factor, sparse.eye_array(copies), "csr")
    else:
        factor = sparse.csr_array(right.offset.reshape(atom.args[1].shape[0], -1).T)
        copies, moving = atom.size // factor.shape[0], left
        action = factor if copies == 1 else sparse.kron(sparse.eye_array(copies), factor, "csr")
    return Rows(action @ moving.matrix, (action @ moving.offset.ravel()).reshape(atom.shape))


def _rearranged(atom: Any, *arguments: Rows) -> sparse.csr_array:
    """The atom is applied to the numbers of its arguments' rows. Row 0 is empty, for entries that it pads."""
    firsts = np.cumsum([1, *(argument.offset.size for argument in arguments)])
    numbers = _numeric(atom, [first + _positions(argument) for first, argument in zip(firsts, arguments)])
    matrices = [argument.matrix for argument in arguments]
    if len(matrices) == 1 and numbers.all():
        return matrices[0][numbers.ravel().astype(int) - 1]
    empty = sparse.csr_array((1, matrices[0].shape[1]))
    return sparse.vstack([empty, *matrices], format="csr")[numbers.ravel().astype(int)]


def _probed(atom: Any, *arguments: Rows) -> sparse.csr_array:
    """Any other affine atom, by its values at each unit vector."""
    origin = [
        rows.offset if node.is_constant() else 0 * rows.offset for node, rows in zip(atom.args, arguments)
    ]
    base, total = _numeric(atom, origin), sparse.csr_array((atom.size, arguments[0].matrix.shape[1]))
    for place, argument in enumerate(arguments):
        if argument.matrix.nnz:
            units = ((_positions(argument) == entry) * 1.0 for entry in range(argument.offset.size))
            values = (_numeric(atom, [*origin[:place], unit, *origin[place + 1 :]]) for unit in units)
            columns = [sparse.csr_array((value - base).reshape(1, -1)) for value in values]
            total = total + sparse.vstack(columns, format="csr").T @ argument.matrix
    return sparse.csr_array(total)


_RULES: dict[str, Callable[..., sparse.csr_array]] = {
    "AddExpression": _added,
    "NegExpression": lambda atom, argument: -argument.matrix,
    "multiply": _multiplied,
    "DivExpression": lambda atom, top, bottom: _scaled(atom, top, 1 / bottom.offset),
    "Sum": _summed,
}
