"""What a long-lived process keeps, and how much memory it believes it has."""

import chex
import numpy as np
import pytest

from benchmarks import many_solves
from fpqsm_jax._core import caches, memory
from fpqsm_jax._core.compiling import compiled

GROUPS = {
    "v2, nested": ("0::/a/b/c", {"a/memory.max": "500", "a/b/memory.max": "max", "a/b/c/memory.max": "700"}),
    "v2, a container's own": ("0::/", {"memory.max": "500"}),
    "v1, nested": (
        "5:cpu:/other\n4:hugetlb,memory:/a\n0::/",
        {"memory/a/memory.limit_in_bytes": "500", "memory/other/memory.limit_in_bytes": "9"},
    ),
    "v1, a container's own": ("4:memory:/docker/f00", {"memory/memory.limit_in_bytes": "500"}),
}


@pytest.mark.parametrize(("membership", "files"), GROUPS.values(), ids=GROUPS)
def test_the_tightest_control_group_is_found(membership, files, tmp_path):
    assert list(memory.container_limits(tmp_path)) == []
    texts = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(memory.container_limits(tmp_path)) == 500


@pytest.mark.parametrize(("share_of_maps", "bound"), [(0.0, 128), (0.9, 16)])
def test_compiled_code_is_dropped_at_a_bound(share_of_maps, bound, monkeypatch):
    monkeypatch.setattr(memory, "share_of_maps_used", lambda: share_of_maps)
    for name, fresh in vars(caches.Programs()).items():
        monkeypatch.setattr(caches.PROGRAMS, name, fresh)
    chex.clear_trace_counter()
    first, other = compiled()(chex.assert_max_traces(lambda x: x, 1)), compiled()(lambda x: x)
    for size in range(bound - 1):
        first(1.0)
        other(np.zeros(size))
    with pytest.raises(AssertionError, match="traced > 1 times"):
        first(1.0)


@pytest.mark.slow
def test_fresh_closures_and_new_numbers_compile_nothing():
    kinds = len(many_solves.KINDS)
    first, *later = many_solves.measure(4 * kinds, every=kinds)
    assert later[-1].compilations == first.compilations > 0 and later[-1].wrong == 0
