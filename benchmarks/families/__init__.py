"""Random problems with independently known answers."""

import zlib
from collections.abc import Callable

import numpy as np

from benchmarks.families import curved, engineering, functions, ill_posed, linear, portfolios, production
from benchmarks.families.case import Case
from benchmarks.families.variants import vary

FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    family.__name__: family
    for theme in (production, linear, portfolios, engineering, functions, curved, ill_posed)
    for family in theme.FAMILIES
}


def draw(family: str, seed: int, decades: float = 9) -> Case:
    """One problem of the family, with a random start and units of up to 10^±decades."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    return vary(FAMILIES[family](rng), rng, decades)
