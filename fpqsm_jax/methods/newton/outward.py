"""Moving an optimum whose scale is free away from the point at which the ratio is 0/0.

An information ratio is the same all along a ray from the benchmark. The barrier favours a large t,
which is the near end of that ray. Nothing but the barrier resists a force on t there, so the Newton
system's response to such a force is the ray itself.
"""

from ..._core.arrays import Array
from ...program.cones import Scaling
from .frame import Frame
from .state import Progress, Work
from .system import System

_SHARE = 0.9  # of the way to the first limit


def outward(work: Work, progress: Progress, frame: Frame, spare: Array) -> Array:
    """The iterate's z over τ, moved outward if that worsens the objective by less than `spare`."""
    program, xp, now, local = work.program, work.program.xp, progress.iterate, frame.local
    scaling, linear = Scaling(program.cones, now.slack, now.dual), program.cones.linear
    system = System(work, progress, frame, scaling, 0 * spare)
    ray = system.base(-program.unit(program.size, program.width), xp.zeros_like(now.dual))[0]
    change = local.matrix.times(ray)
    falls = xp.where(frame.inequality, -change[:linear] / now.slack[:linear], 0)
    rate = xp.max(xp.asarray([falls.max(), *scaling.rates(change, xp.zeros_like(change))]))
    step = _SHARE / (rate * now.tau) * ray
    loss = (step * (local.gradient + local.hessian.times(step) / 2)).sum()
    drift = xp.where(frame.equality, _SHARE / (rate * now.tau) * change[:linear], 0)
    harm = xp.abs(loss) + xp.abs(drift * now.dual[:linear]).sum() / now.tau
    return now.z / now.tau + xp.where(harm <= spare, step, 0)
