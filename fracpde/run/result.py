"""What a run returns."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import InputError
from ..io import plots


@dataclass(frozen=True)
class Stats:
    """The cost of a run, with the parts before a restart."""

    steps: int = 0
    solves: int = 0
    """Nonlinear solves, rejected ones too."""
    newton_iterations: int = 0
    history_vectors: int = 0
    """The most vectors of the solution's size that the scheme held at once."""
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Result:
    """A run, step by step from t = 0. All but `final` is the same on every rank."""

    times: Array = field(repr=False)
    norms: dict[float, Array] = field(repr=False)
    records: dict[str, Array] = field(repr=False)
    final: Any = field(repr=False)
    """The last state: a DOLFINx `Function`, or an array."""
    values: Array | None = field(repr=False)
    """For an ODE, a row for each time; 1-D for a scalar."""
    stats: Stats
    predicted_decay_rate: float | None

    def decay_rate(self, s: float | None = None) -> float:
        """q in ‖u‖ ~ t^(−q), over the last tenth of the run, in the L^s norm (by default the first one measured).

        It is NaN if there are fewer than two steps, or if the norm is 0.
        """
        s = next(iter(self.norms)) if s is None else s
        if s not in self.norms:
            raise InputError(f"the norm s = {s} was not measured; pass norms=({s},) to solve")
        times, norms = self.times, self.norms[s]
        earlier = max(int(np.searchsorted(times, 0.9 * times[-1], side="right")) - 1, 1)
        if times.size < 3 or not (norms[earlier] > 0 and norms[-1] > 0):
            return math.nan
        return (math.log(norms[earlier]) - math.log(norms[-1])) / math.log(times[-1] / times[earlier])

    def plot(self, path: str | os.PathLike | None = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw the norms on log-log axes, with the predicted slope, and return the Matplotlib figure.

        With `path`, rank 0 saves it there. With `ax`, the curves are added to those axes.
        """
        return plots.decay(self.times, self.norms, self.predicted_decay_rate, path, ax, label)
