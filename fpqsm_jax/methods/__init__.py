"""Methods. Each has `init` and `step`, and knows nothing of batches or derivatives."""

from .base import Method, State
from .ellipsoid import Ellipsoid
from .fixed_point import FixedPointNewton
from .fpqsm import FPQSM
from .newton import Newton
from .qsm import QSM
from .restarted import RestartedFPQSM

__all__ = ["FPQSM", "QSM", "Ellipsoid", "FixedPointNewton", "Method", "Newton", "RestartedFPQSM", "State"]
