import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from common import SMALL, STARTS, X0, algorithm_1, close, with_costs

import fpqsm_jax as fp

WORKER = Path(__file__).with_name("device_worker.py")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2], ids=["4 devices", "2 processes"])
def test_results_match_one_device(processes, tmp_path):
    port, outputs = free_port(), [tmp_path / f"{rank}.npz" for rank in range(processes)]
    # A proxy would take the loopback traffic.
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(WORKER.parent.parent)
    workers = [
        subprocess.Popen(
            [sys.executable, WORKER, output, *[port, str(rank)] * (processes > 1)], env=environment
        )
        for rank, output in enumerate(outputs)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    alone = [fp.solve(with_costs(costs), X0, compiled=True).x for costs in STARTS[:7]]
    for found in map(np.load, outputs):
        assert found["devices"] == 4 // processes and (found["status"] == fp.Status.OPTIMAL).all()
        close(found["grid"][:, 0], [algorithm_1(SMALL, x, lambda k: 0.5, 40)[-1] for x in STARTS[:3]], 1e-9)
        close(found["batch"], alone, 1e-9)
