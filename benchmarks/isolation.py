"""Run a function in a fresh process: no warm caches, its own peak memory, and hard limits."""

import math
import multiprocessing
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

TIME_LIMIT = "time limit"


@dataclass(frozen=True)
class Isolated:
    result: Any = None
    peak_bytes: float = math.nan
    failure: str = ""


def peak_memory() -> int:
    """The most resident memory this process has held, in bytes."""
    status = Path("/proc/self/status")
    # On Linux a child inherits its parent's ru_maxrss, whereas VmHWM starts afresh.
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if math.isfinite(size) else "-"


def _child(pipe: Connection, function: Callable[..., Any], args: tuple, memory: int | None) -> None:
    if memory is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    pipe.send(None)
    try:
        pipe.send(Isolated(function(*args), peak_memory()))
    except Exception as error:  # a solver's failure is a result to report
        summary = " ".join(str(error).split())[:120]
        pipe.send(Isolated(failure=f"{type(error).__name__}: {summary}"))


def isolated(
    function: Callable[..., Any], *args: Any, seconds: float | None = None, memory: int | None = None
) -> Isolated:
    """Call a module-level function. `seconds` leaves out start-up; `memory` is in bytes."""
    context = multiprocessing.get_context("spawn")  # forking would copy JAX's threads and caches
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, function, args, memory), daemon=True)
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(seconds) else Isolated(failure=TIME_LIMIT)
    except EOFError:  # native solvers abort when an allocation fails
        process.join()
        return Isolated(failure=f"died with exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()
