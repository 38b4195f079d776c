"""What a fit returns."""

import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from ... import checks
from ...checks import Array
from ...errors import InputError
from ...io.figures import Target
from ...run.result import Result
from . import picture
from .picture import Points
from .profile import Profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100
_FIRST_REACH = 0.1  # of a parameter's size: where a profile looks first, if there is no standard error


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best values of the parameters, and how well the data determines them. Printing it gives the report."""

    values: dict[str, float]
    errors: dict[str, float]
    """Standard errors, from s² (JᵀJ)⁻¹ with s² = RSS / (n − p). Infinite where the data sets no limit."""
    correlation: Array
    """A matrix, in the order of `values`."""
    rmse: float
    """√(mean of (fitted − measured)²), in the units of the data."""
    aic: float
    """n ln(RSS / n) + 2p, with the residuals divided by `sigma`. Lower is better, on the same data."""
    converged: bool
    interrupted: bool
    warnings: tuple[str, ...]
    solves: int
    result: Result
    """The run at the best values."""
    points: dict[str, Points]
    """For each column: `t`, `measured` and `fitted`, in order of time."""
    _profile: Profile

    def interval(self, name: str, level: float = 0.95, *, profile: bool = False) -> tuple[float, float]:
        """A confidence interval, within the bounds: the value ± Student's t times the standard error.

        With `profile`, it holds the values that an F test does not reject when the other parameters are fitted again.
        That is right for a skewed likelihood too, and takes several more fits, on all ranks.
        """
        if name not in self.values:
            raise InputError(f"{name!r} was not fitted; {checks.suggestion(str(name), self.values)}")
        if not 0 < checks.number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}")
        index, ranges = list(self.values).index(name), self._profile.ranges
        quantile = float(stdtrit(self._count - len(self.values), (1 + level) / 2))
        reach = quantile * self.errors[name]
        if profile:
            reach = reach if math.isfinite(reach) else _FIRST_REACH * ranges.scale[index]
            return self._profile.limit(index, -reach, quantile), self._profile.limit(index, reach, quantile)
        low, high = np.clip(self.values[name] + np.array([-reach, reach]), ranges.lower[index], ranges.upper[index])
        return float(low), float(high)

    def plot(self, path: Target = None) -> "Figure":
        """Draw the data, the fitted curves and the residuals. With `path`, rank 0 saves the figure there."""
        return picture.draw({"fit": (self.result, self.points)}, path, managed=path is None)

    @property
    def _count(self) -> int:
        return sum(one.t.size for one in self.points.values())

    def __repr__(self) -> str:
        state = "Interrupted fit" if self.interrupted else "Fit" if self.converged else "Unconverged fit"
        lines = [f"{state} to {self._count} values of {', '.join(self.points)}, in {self.solves} solves"]
        width = max(map(len, self.values), default=0)
        if self.values:
            lines.append(f"  {'':{width}} {'value':>13} {'std. error':>11}   95% interval")
        for name, value in self.values.items():
            low, high = self.interval(name)
            lines.append(f"  {name:{width}} {value:13.6g} {self.errors[name]:11.3g}   {low:.5g} to {high:.5g}")
        lines.append(f"  RMSE {self.rmse:.4g}, AIC {self.aic:.1f}")
        if (self._profile.trials.sigma != 1).any():
            lines[-1] += f", χ² per degree of freedom {self._profile.best.cost / (self._count - len(self.values)):.3g}"
        names = list(self.values)
        pairs = [(i, j) for j in range(len(names)) for i in range(j) if math.isfinite(self.correlation[i, j])]
        lines += ["Correlations"] * bool(pairs)
        lines += [f"  {f'{names[i]}, {names[j]}':{2 * width + 2}} {self.correlation[i, j]:7.3f}" for i, j in pairs]
        lines += [textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ") for text in self.warnings]
        return "\n".join(lines)
