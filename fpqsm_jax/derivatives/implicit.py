from ..driver import search
from ..driver.segments import Options


def differentiable_search(job, second, options):
    return search.search(job, second, options)[0]


def lenient_minimiser(job):
    return search.search(job, None, Options(None, 0, False, None))[0].state.point
