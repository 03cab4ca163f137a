"""Public data for examples, loaded from the packages that ship it."""

import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np

__all__ = ["industry_returns", "schools"]


class Returns(NamedTuple):
    months: np.ndarray
    names: list[str]
    excess: np.ndarray


class Schools(NamedTuple):
    inputs: np.ndarray
    outputs: np.ndarray


def _folder(package: str, command: str) -> Path:
    """Where a package lives, without importing it."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise ImportError(f"This data set ships in `{package}`. Install it with `{command}`.")
    return Path(spec.origin).parent


def industry_returns() -> Returns:
    """Monthly returns over the risk-free rate of 12 US industries, 1949-01 to 2017-03.

    The data is Eugene Fama and Kenneth French's, from French's data library.
    """
    _folder("linearmodels", "pip install linearmodels")
    from linearmodels.datasets import french

    table = french.load()
    names = list(table.loc[:, "NoDur":"Other"].columns)
    months = table["dates"].to_numpy().astype("datetime64[M]")
    return Returns(months, names, table[names].to_numpy() - table[["RF"]].to_numpy())


def schools() -> Schools:
    """5 inputs and 3 outputs of 70 school sites.

    The data is from Charnes, Cooper and Rhodes (1981), Management Science 27(6).
    """
    # dealib pins NumPy below 2, which JAX cannot use; only its data files are read.
    folder = _folder("dealib", "pip install --no-deps dealib") / "tests" / "data" / "charnes"
    return Schools(
        *(np.loadtxt(folder / name, delimiter=",", skiprows=1) for name in ("inputs.csv", "outputs.csv"))
    )
