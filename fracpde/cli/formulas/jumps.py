"""The times at which a formula switches, so that the solver can land on them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...checks import Array
from ...launcher import world_rank
from ...notices import warn
from ...timestepping.breakpoints import crossings
from .tree import Node, applied

_MOST_LEVELS = 200_000  # each takes 64 bisections here, and each jump tens of steps in the run
_SAMPLES = 4096  # to learn how fast the argument of a periodic function runs
_SAMPLES_PER_LEVEL = 4
_SAME_TIME = 1e-14  # two switches that differ by rounding alone are one
_ROOTS = ("step", "sign", "abs", "tanh", "erf", "erfc")  # the last three are steps, if they are steep
_TWO_SIDED = ("chain", "min", "max", "near")


@dataclass(frozen=True)
class _Switch:
    """Changes sign where a function of t passes 0, or with a `spacing`, any multiple of that."""

    argument: Node
    spacing: float = 0.0
    lands: bool = True  # false for a turning point, which is only a good place to look at the switches around it

    def __call__(self, t: Array) -> Array:
        value = self.argument.numeric({"t": t})
        return 0.5 - np.floor(value / self.spacing) % 2 if self.spacing else value

    def samples(self, end: float) -> Array | None:
        """Enough times to have some between any two levels, or None if there are too many."""
        if not self.spacing:
            return np.zeros(0)
        t = np.linspace(0, end, _SAMPLES + 1)
        with np.errstate(all="ignore"):
            levels = np.nan_to_num(np.abs(np.diff(self.argument.numeric({"t": t}))) / self.spacing, posinf=0)
        if levels.sum() > _MOST_LEVELS:
            return None
        counts = np.append(0, np.ceil(_SAMPLES_PER_LEVEL * levels + 1).cumsum())
        return np.interp(np.arange(counts[-1]), counts, t)


def _switches(node: Node, compared: bool = False, decaying: bool = False) -> Iterator[_Switch]:
    """Inner ones first. The node may lie within a switch (`compared`), or within an exponential (`decaying`)."""
    name, operands = node.operation, node.operands
    switching = name in (*_ROOTS, *_TWO_SIDED, "floor", "ceil", "mod")
    for operand in operands:
        yield from _switches(operand, compared or switching, decaying or name in ("exp", "cosh"))
    found = []
    if name in _TWO_SIDED:
        found = [_Switch(applied("sub", *pair)) for pair in itertools.pairwise(operands)]
    elif name in _ROOTS:
        found = [_Switch(operands[0])]
    elif name in ("floor", "ceil", "mod"):
        found = [_Switch(applied("truediv", *operands) if name == "mod" else operands[0], spacing=1.0)]
    elif name in ("sin", "cos", "tan") and compared:
        found = [_Switch(operands[0], spacing=math.pi / 2, lands=False)]
    elif name == "pow" and (compared or decaying):  # such as the middle of a Gaussian pulse
        found = [_Switch(operands[0], lands=decaying)]
    yield from (switch for switch in found if switch.argument.variables == {"t"})


def jump_times(root: Node, end: float, key: str) -> Array:
    """Each switch is also tried at and just before the roots of earlier ones, where a short pulse must lie."""
    hints = np.array([node.number for node in root.walk() if node.operation == "number"])
    found = np.zeros(0)
    for switch in _switches(root):
        samples = switch.samples(end)
        if samples is None:
            if world_rank() == 0:
                warn(f"{key} switches too often before t = {end:g} to land on each time, so pulses may be missed")
            continue
        hints = np.concatenate((hints, samples))
        roots = crossings([switch], hints.tolist(), end)
        hints = np.concatenate((hints, roots, np.nextafter(roots, 0), np.nextafter(roots, end)))
        found = np.union1d(found, roots) if switch.lands else found
    return found[np.diff(found, prepend=0) > _SAME_TIME * found]
