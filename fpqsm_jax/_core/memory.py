"""Refusing, before any work starts, a request that cannot fit in memory."""

import functools
import os
from pathlib import Path

import jax


@functools.cache
def capacity() -> int:
    """Bytes on the default device: its own report, else the host's memory or its container's limit."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    if not hasattr(os, "sysconf"):
        return 2**36
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    text = container.read_text().strip() if container.exists() else ""
    return min(total, int(text)) if text.isdigit() else total


def require(size: int, what: str, way_out: str) -> None:
    if size > capacity():
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, "
            f"and this device has {capacity() / 1e9:,.1f} GB. "
            f"{way_out}"
        )
