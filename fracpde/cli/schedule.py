"""The scheme and the times that a case file describes."""

from numpy.typing import ArrayLike

import fracpde as fp

from .. import checks
from ..errors import InputError
from ..timestepping.protocols import Scheme
from . import own_code
from .sections import Section

GRID_KEYS = ("step", "steps", "exponent", "first")
KEYS = ("end", "times", "scheme", "rtol", "atol", "history", "weights", *GRID_KEYS, "stop")
MOST_STEPS = 10**8


def scheme(time: Section) -> Scheme:
    name = time.choice("scheme", ("adaptive", "l1", "grunwald-letnikov", "convolution"), "adaptive")
    if name == "adaptive":
        rtol, atol = time.get("rtol", float, fp.Adaptive.rtol), time.get("atol", float, fp.Adaptive.atol)
        return time.blaming(lambda: fp.Adaptive(rtol, atol))
    if name == "convolution":
        given = time.either("weights", list, str)
        weights = (
            own_code.named("time.weights", given, time.folder) if isinstance(given, str) else time.numbers("weights")
        )
        return time.blaming(lambda: fp.Convolution(weights))  # type: ignore[arg-type]
    history = time.choice("history", ("compressed", "full"), "compressed")
    return (fp.L1 if name == "l1" else fp.GrunwaldLetnikov)(history)  # type: ignore[arg-type]


def times(time: Section, adaptive: bool) -> ArrayLike:
    if "times" in time:
        listed = time.numbers("times")
        if "end" not in time:
            return listed
        end = time.get("end", float)
        if listed and end < listed[-1]:
            raise InputError(f"time.times goes to {listed[-1]:g}, past time.end = {end:g}; change one of them")
        return listed if end in listed else [*listed, end]
    end = checks.number("time.end", time.get("end", float), above=0)
    if "step" in time:
        step = checks.number("time.step", time.get("step", float), above=0)
        _limit(end / step)
        return time.blaming(lambda: fp.uniform(end, step))
    if "steps" not in time:
        if not adaptive:
            raise InputError("time.step is missing: this scheme needs a grid, from step, steps or times")
        return end
    _limit(steps := time.get("steps", int))
    if "first" in time:
        first = time.get("first", float)
        return time.blaming(lambda: fp.geometric(first, end, steps))
    exponent = time.get("exponent", float, 1.0)
    return time.blaming(lambda: fp.graded(end, steps, exponent))


def _limit(steps: float) -> None:
    if steps > MOST_STEPS:
        raise InputError(f"time.step or time.steps gives more than the limit of {MOST_STEPS:,} steps")
