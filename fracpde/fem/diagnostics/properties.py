"""What an operator declares about itself is checked here, by its form or on a probe state."""

import math
from functools import cached_property

import numpy as np

from ...backend.reductions import largest, totals
from ...checks import Array
from ...notices import Notices, log
from ...operators.base import is_outdated
from ..assembly.equation import operator_alone
from ..assembly.field import Field
from ..assembly.nodal import PowerMap
from ..assembly.system import System
from ..assembly.terms import Term

_SCALES = (1e-6, 1e-2, 1e2, 1e6)  # at which homogeneity is tested
_SMALL = ((1e-6, 1e-8), (1e-10, 1e-12), (1e-20, 1e-24))  # pairs of sizes, between which γ is measured
_TIMES = (0.013, 0.37, 0.71)  # as shares of the run
_RANGE = (1e-250, 1e250)  # a response outside it may have under- or overflowed on the way, and proves nothing
_AGREEMENT = 1e-6
_GAMMA_AGREEMENT = 0.05  # leaves room for a logarithmic factor


def probe_values(field: Field, length: float) -> Array:
    """Return nodal values between 0.3 and 1, whose gradient is nowhere 0."""
    x = field.problem.points[: field.layout.size] / length
    rise = (x - np.min(field.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)) @ [0.53, 0.37, 0.29]
    return 0.3 * np.exp(rise + rise * rise)


def verify(system: System, end: float) -> bool:
    """Drop each false declaration, and say whether the decay theory still applies.

    The linear solver checks `symmetric` itself, on every Jacobian that it is given.
    """
    holds, notices = not any(system.time in term.weak.inputs for term in system.terms), system.notices
    with np.errstate(all="ignore"):
        for term in system.terms:
            probe, nodal = _Probe(system, term, end), term.variable.map
            is_proven = term.weak.proportional and isinstance(nodal, PowerMap) and term.gamma == nodal.power
            if term.homogeneous and not (is_proven or probe.is_homogeneous()):
                term.homogeneous = False
                refute(term, "homogeneous", "N[cu] is not c^γ N[u]", notices)
            if term.gamma and not is_proven and (found := probe.other_gamma()) is not None:
                term.gamma, holds = None, False
                refute(term, "gamma", f"N[u] scales as u^{found:.3g} near 0, so no decay rate is predicted", notices)
            if term.operator.conservative and not (term.weak.conservative or probe.conserves()):
                refute(term, "conservative", "it changes the mass in a sealed domain", notices)
    return holds


def refute(term: Term, declaration: str, reason: str, notices: Notices) -> None:
    """Warn of a false declaration, unless the operator has merely inherited it."""
    message = f"operator {term.operator!r} declares `{declaration}`, but {reason}; it is solved without that"
    log.info(message)
    if not is_outdated(term.operator, declaration):
        notices.add(message)


class _Probe:
    """It applies one term to multiples of a smooth positive state."""

    def __init__(self, system: System, term: Term, end: float) -> None:
        self._system, self._term, self._gamma = system, term, term.gamma or 1.0
        self._times = [end * share for share in (_TIMES if system.time in term.weak.inputs else _TIMES[:1])]

    @cached_property
    def _w(self) -> Array:
        return self._system.join([probe_values(field, self._system.length) for field in self._system.fields])

    def _response(self, size: float, t: float) -> Array:
        """Return ∫ N[size · probe] v, with no use of the declarations."""
        homogeneous, self._term.homogeneous = self._term.homogeneous, False
        equation = operator_alone(self._system, t, [size] * len(self._system.fields), 1e-11)
        equation.load(self._w)
        self._term.homogeneous = homogeneous
        return equation.parts[self._term.variable.field].operator([self._term]).copy()

    def _size(self, values: Array) -> float:
        return largest(self._system.comm, values)

    def _scale(self, size: float) -> float:
        return size ** (1 / max(self._gamma / 4, 1))

    def is_homogeneous(self) -> bool:
        for t in self._times:
            unit = self._response(1.0, t)
            for size in map(self._scale, _SCALES):
                response = self._response(size, t)
                in_range = all(_RANGE[0] < self._size(unit) * factor < _RANGE[1] for factor in (1, size**self._gamma))
                differs = not self._size(response / size**self._gamma - unit) <= _AGREEMENT * self._size(unit)
                if differs and (in_range or not self._size(unit)):
                    return False
        return True

    def other_gamma(self) -> float | None:
        found = None
        for pair in _SMALL:
            sizes = [self._scale(size) for size in pair]
            large, small = (self._size(self._response(size, self._times[0])) for size in sizes)
            if 0 < small < math.inf and 0 < large < math.inf:
                slope = math.log(large / small) / math.log(sizes[0] / sizes[1])
                if abs(slope - self._gamma) <= _GAMMA_AGREEMENT * self._gamma:
                    return None
                found = slope if found is None else found
        return found

    def conserves(self) -> bool:
        responses = (self._response(1.0, t) for t in self._times)
        sums = [totals(self._system.comm, [response.sum(), np.abs(response).sum()]) for response in responses]
        return not any(abs(net) > _AGREEMENT * gross for net, gross in sums)
