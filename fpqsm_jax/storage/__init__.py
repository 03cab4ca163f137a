"""States on disk: `files` reads and writes arrays, and `states` fits them to a method and a problem."""

from .states import load_state, save_state

__all__ = ["load_state", "save_state"]
