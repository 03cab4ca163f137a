import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_meshes_and_second_devices():
    """In a process of their own, as the number of devices is fixed when JAX starts."""
    cases = Path(__file__).with_name("mesh_cases.py")
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", cases], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
