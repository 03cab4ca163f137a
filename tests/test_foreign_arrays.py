"""Arrays of other libraries: on other devices, with only DLPack, and written to after use."""

import array_api_strict as strict
import numpy as np
import pytest
from common import close

import fpqsm_jax as fp

CUDA = 2  # DLPack's kDLCUDA
METHOD = fp.FPQSM(0.5)


class OnlyDLPack:
    def __init__(self, values):
        self.values = np.array(values)

    def __dlpack__(self, **options):
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()

    def __setitem__(self, index, value):
        self.values[index] = value


class OnAnotherDevice(OnlyDLPack):
    """As the array API standard has it: the host gets a copy only if it asks for one."""

    def __dlpack__(self, *, dl_device=None, **options):
        if dl_device is None:
            raise BufferError("The memory is not the host's.")
        return super().__dlpack__(dl_device=dl_device, **options)

    def __dlpack_device__(self):
        return CUDA, 0


@pytest.fixture(params=["numpy", "torch", "strict", "strict on a device", "DLPack", "DLPack on a device"])
def convert(request):
    if request.param in ("numpy", "torch"):
        return lambda values: pytest.importorskip(request.param).asarray(np.array(values))
    return {
        "strict": strict.asarray,
        "strict on a device": lambda values: strict.asarray(values, device=strict.Device("device1")),
        "DLPack": OnlyDLPack,
        "DLPack on a device": OnAnotherDevice,
    }[request.param]


def problem_of(convert):
    costs, rows, cap = arrays = [convert(v) for v in ([1.0, 3.0], [[1.0, 1.0]], [4.0, 5.0])]
    objective = fp.LinearFractional(costs, 1, 0, 1)
    return fp.Problem(objective, [fp.Polyhedron(rows, 6), fp.Affine(rows, 6)], fp.Box(0, cap)), arrays


@pytest.mark.parametrize("compiled", [True, False])
def test_any_array_gives_the_same_run_and_is_copied(convert, compiled):
    (problem, arrays), run = problem_of(convert), {"method": METHOD, "max_steps": 9, "compiled": compiled}
    for array in arrays:
        array[...] = 0.0
    found = fp.solve(problem, convert([1.0, 1.0]), **run)
    due = fp.solve(problem_of(np.array)[0], np.ones(2), **run)
    close(found.to_pandas(), due.x, 1e-12)


def test_the_default_solve_and_a_batch(convert):
    close(fp.solve(problem_of(convert)[0], convert([1.0, 1.0])).value, 11, 1e-7)
    build = lambda low: fp.Problem(fp.CappedNorm(9), domain=fp.Box(low, 9))
    batch = fp.solve_batch(build, convert([1.0, 2.0]), convert([2.0]), method=METHOD, max_steps=9)
    close(batch.value, [1, 2], 1e-12)


def test_native_results_stay_on_their_device():
    device = strict.Device("device1")
    x = strict.asarray([9.0, 9.0], device=device)
    problem = problem_of(np.array)[0]
    solution = fp.solve(problem, x, method=METHOD, max_steps=2, compiled=False, history=1)
    assert {v.device for v in (problem.mapping(x), solution.x, solution.value, solution.history.x)} == {
        device
    }
