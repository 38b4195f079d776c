"""Testing what an operator declares about itself, on a probe state."""

import math

import numpy as np

from ..backend.reductions import largest, total, totals
from ..checks import Array
from ..notices import Notices
from ..operators.base import Operator, is_built_in
from .equation import operator_alone
from .field import Field
from .system import System
from .terms import Term, assemble_jacobian

_SCALES = (1e-6, 1e-2, 1e2, 1e6)  # at which homogeneity is tested
_SMALL = ((1e-6, 1e-8), (1e-10, 1e-12), (1e-20, 1e-24))  # pairs of sizes, between which γ is measured
_TIMES = (0.013, 0.37, 0.71)  # as shares of the run
_AGREEMENT = 1e-6
_GAMMA_AGREEMENT = 0.05  # leaves room for a logarithmic factor


def probe_values(field: Field, length: float) -> Array:
    """Between 0.3 and 1, and with a gradient that is nowhere 0."""
    x = field.problem.points[: field.layout.size] / length
    rise = (x - np.min(field.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)) @ [0.53, 0.37, 0.29]
    return 0.3 * np.exp(rise + rise * rise)


def verify(system: System, end: float, notices: Notices) -> bool:
    """Drop each false declaration. Returns whether the decay theory still applies."""
    holds = not any(system.clock in term.weak.inputs for term in system.terms)
    with np.errstate(all="ignore"):
        for term in system.terms:
            if term.trusted:
                continue
            probe, operator = _Probe(system, term, end), term.operator
            false = []
            if term.homogeneous and not probe.is_homogeneous():
                term.homogeneous = False
                false.append(("homogeneous", "N[cu] is not c^γ N[u]"))
            if operator.gamma is not None and (found := probe.other_gamma()) is not None:
                holds = False
                false.append(("gamma", f"N[u] scales as u^{found:.3g} near 0, so no decay rate is predicted"))
            if operator.conservative and not term.weak.conservative and not probe.conserves():
                false.append(("conservative", "it changes the mass in a sealed domain"))
            if operator.symmetric and not probe.is_symmetric():
                term.symmetric = False
                false.append(("symmetric", "its Jacobian is not symmetric and positive semidefinite"))
            for name, reason in false:
                if _is_its_own(operator, name):
                    notices.add(f"operator {operator!r} declares `{name}`, but {reason}; it is solved without that")
    return holds


def _is_its_own(operator: Operator, name: str) -> bool:
    """False for a declaration that a subclass has merely inherited from a built-in operator."""
    classes = [kind for kind in type(operator).__mro__ if not kind.__module__.startswith("fracpde.")]
    if any(name in vars(kind) for kind in classes) or is_built_in(operator):
        return True
    parent = next(kind for kind in type(operator).__mro__ if kind not in classes)
    return name in vars(operator) and parent is Operator


class _Probe:
    def __init__(self, system: System, term: Term, end: float) -> None:
        self._system, self._term, self._field = system, term, system.fields[term.variable.field]
        self._w = system.join([probe_values(field, system.length) for field in system.fields])
        self._times = [end * share for share in (_TIMES if system.clock in term.weak.inputs else _TIMES[:1])]
        self._gamma = term.operator.gamma or 1.0

    def _response(self, size: float, t: float) -> Array:
        """∫ N[size · probe] v, with no use of the declarations."""
        homogeneous, self._term.homogeneous = self._term.homogeneous, False
        equation = operator_alone(self._system, t, [size] * len(self._system.fields), 1e-11)
        equation.load(self._w)
        self._term.homogeneous = homogeneous
        return equation.parts[self._field.number].operator([self._term]).copy()

    def _size(self, values: Array) -> float:
        return largest(self._system.comm, values)

    def _scale(self, size: float) -> float:
        return size ** (1 / max(self._gamma / 4, 1))

    def is_homogeneous(self) -> bool:
        for t in self._times:
            unit = self._response(1.0, t)
            for size in map(self._scale, _SCALES):
                if not self._size(self._response(size, t) / size**self._gamma - unit) <= _AGREEMENT * self._size(unit):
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

    def is_symmetric(self) -> bool:
        field, comm = self._field, self._system.comm
        x, y = np.random.default_rng(comm.rank).normal(size=(2, field.layout.size))
        for t in self._times:
            self._response(1.0, t)
            self._term.variable.earlier.x.array[:] = self._term.variable.function.x.array
            matrix = assemble_jacobian(field.block, [self._term], self._term.variable)
            ax, ay, ones = (field.layout.times(matrix, one).copy() for one in (x, y, 1.0))
            size = total(comm, np.abs(x) @ np.abs(ax))
            asymmetry, *energies = totals(comm, [y @ ax - x @ ay, x @ ax, ones.sum()])
            if abs(asymmetry) > 1e-10 * size or min(energies) < -1e-12 * size:
                return False
        return True
