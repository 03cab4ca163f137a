"""Run by test_devices.py: OUTPUT, then for several processes PORT and RANK."""

import sys

import jax
import numpy as np

output, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1 if cluster else 4)
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

import fpqsm_jax as fp  # noqa: E402

problem, starts = fp.paper.bounded(0, n=6, m=5)
f = problem.objective
build = lambda c: fp.Problem(
    fp.CobbDouglas(f.scale, f.exponents, c, f.fixed_cost), problem.constraints, problem.domain, True
)
grid = fp.sweep(problem, starts[:3], [0.5], max_steps=40, devices=jax.devices())
batch = fp.solve_batch(build, starts[:7], starts[0], devices=jax.devices())
np.savez(output, devices=len(jax.devices()), grid=grid.x, batch=batch.x, status=batch.status)
