"""The other tests turn XLA's optimisations off to save time. These get exactly what users get."""

import os
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
SET_FOR_TESTS = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_ENABLE_X64", "XLA_FLAGS", "OPENBLAS_NUM_THREADS")


@pytest.fixture(autouse=True)
def as_a_user(monkeypatch):
    for name in SET_FOR_TESTS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)


def test_the_shipped_compile_options():
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", ROOT / "tests" / "shipped_cases.py"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


START = """
import jax, fpqsm_jax as fp
problem, starts = fp.paper.bounded(0, n=4, m=3)
options = dict(method=fp.FPQSM(0.1), max_steps=200, progress=True)
"""
BARS = {
    "fp.solve(problem, starts[0], **options);": "200/200",
    "fp.solve(problem, starts[0], compiled=False, **options);": "200/200",
    "jax.jit(lambda x: fp.solve(problem, x, **options).x)(starts[0]); jax.effects_barrier()": "200/200",
    "fp.solve_batch(lambda x: problem, starts, lambda x: x, **options);": "8/8",
    "fp.solve(problem, starts[0], progress=True);": "step",
}


@pytest.mark.slow
def test_progress_bars_in_a_notebook():
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, [START, *BARS])))
    nbclient.execute(notebook, timeout=300, kernel_name="python3")
    widgets = str(notebook.metadata.get("widgets", ""))  # where a bar goes if ipywidgets is installed
    for cell, due in zip(notebook.cells[1:], BARS.values()):
        shown = "".join(output.get("text", "") or widgets for output in cell.outputs)
        assert due in shown and "Warning" not in shown, shown
