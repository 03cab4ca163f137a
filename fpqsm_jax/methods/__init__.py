"""Methods. Each has `init` and `step`, and knows nothing of batches or derivatives."""

from .base import Method, State
from .ellipsoid import Ellipsoid
from .fpqsm import FPQSM
from .newton import Newton
from .qsm import QSM
from .restarted import RestartedFPQSM

__all__ = ["FPQSM", "QSM", "Ellipsoid", "Method", "Newton", "RestartedFPQSM", "State"]
