"""This module estimates how fast the fastest mode of a step's equation grows.

The Jacobian is J = M + β N′. A mode with N′ x = −λ M x is an eigenvector of J⁻¹ M, with the eigenvalue
μ = 1 / (1 − βλ). Decaying modes fill (0, 1], so Arnoldi's method soon finds those outside it.
"""

import math

import numpy as np

from ...backend.reductions import largest, total, totals
from ...checks import Array
from ..assembly.jacobian import Jacobian
from ..base.matrices import ROW_ROUND_OFF
from .linear import LinearSolver

_HARMLESS = 0.02  # βλ, below which no scheme needs to know more
_ARNOLDI_STEPS = 12
_CONVERGED = 0.3  # a Ritz value counts if its residual is this small beside its distance from 0 and from 1
_REPEATED = 0.1  # how near to itself a Ritz value must come again
_NEUTRAL = 1e-2  # the angle from the edge of stability within which a mode is taken to oscillate, not to grow


def estimate(linear: LinearSolver, jacobian: Jacobian, alpha: float) -> float:
    """Return βλ of the fastest growing mode, for the Jacobian that the solver holds."""
    system = jacobian.equation.system
    assert jacobian.row_sums is not None
    if system.coupled or not system.fields[0].is_unmapped:
        return _arnoldi(linear, jacobian, alpha)
    # In one field, no mode grows faster than a constant does at the node where it grows most (Gershgorin).
    mass = jacobian.memory_times(np.ones_like(system.free))
    # Nor does it grow faster than the mass can, by the columns. A limiter's modes in a shock do, but are not real.
    sums = [one for one in (jacobian.row_sums, jacobian.column_sums) if one is not None]
    excess = mass - np.array(sums) - ROW_ROUND_OFF * np.abs(jacobian.diagonal)
    if system.fields[0].problem.degree > 1:  # there, some rows of M sum to 0
        mass = np.maximum(mass, jacobian.diagonals[0][0].coefficient)
    each = np.maximum(excess, 0) * system.free / (np.abs(mass) + 1e-300)
    bound, local = min(((largest(system.comm, one), one) for one in each), key=lambda pair: pair[0])
    if bound < _HARMLESS:
        return bound
    # Very fast growth has μ just below 0, among the stiff modes. But it flips the sign of J⁻¹ M 1 where it acts.
    if bound > 1 and (flipped := largest(system.comm, local * (linear.solve(mass, rough=False) < 0))) > 1:
        return max(_arnoldi(linear, jacobian, alpha), 1.0) if flipped < 2 else flipped
    return min(_arnoldi(linear, jacobian, alpha), bound)


def _arnoldi(linear: LinearSolver, jacobian: Jacobian, alpha: float) -> float:
    """A system such as a wave is far from normal, and has false Ritz values. Those do not come again in a restart."""
    system = jacobian.equation.system
    start = np.random.default_rng(system.comm.rank).normal(0.5, 1.0, system.free.size)
    rates, fastest = _growing_modes(linear, jacobian, alpha, start)
    if system.coupled and rates.size:
        again = _growing_modes(linear, jacobian, alpha, fastest)[0]
        rates = rates[(np.abs(rates[:, None] - again) < _REPEATED * np.abs(rates[:, None])).any(axis=1)]
    return float(np.abs(rates).max(initial=0))


def _growing_modes(linear: LinearSolver, jacobian: Jacobian, alpha: float, start: Array) -> tuple[Array, Array]:
    """Return βλ of each growing Ritz value, and the vector of the fastest, in the units of `start`."""
    system, posed = jacobian.equation.system, jacobian.equation.posed
    # A field that is the small difference of large inputs would outweigh the rest, and give false Ritz values.
    units = np.maximum(jacobian.couplings, 1.0).repeat([field.free.size for field in system.fields])
    mass = [sum((term.diagonal_for(shares) for term, shares, _ in one.memory), 0 * one.target) for one in posed]
    weights = system.join(mass) / units**2
    basis, hessenberg = np.zeros((_ARNOLDI_STEPS + 1, weights.size)), np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))

    def length(x: Array) -> float:
        return math.sqrt(total(system.comm, x @ (weights * x)))

    start = start * units * system.free
    basis[0] = start / (length(start) or 1.0)
    for size in range(1, _ARNOLDI_STEPS + 1):
        x = linear.solve(jacobian.memory_times(basis[size - 1]), rough=False).copy()
        if not (before := length(x)) < math.inf:
            return np.zeros(0), start
        for _ in range(2):
            overlaps = totals(system.comm, basis[:size] @ (weights * x))
            hessenberg[:size, size - 1] += overlaps
            x -= overlaps @ basis[:size]
        hessenberg[size, size - 1] = after = length(x)
        if after <= 1e-10 * before:
            break
        basis[size] = x / after
    mu, vectors = np.linalg.eig(hessenberg[:size, :size])
    residuals = hessenberg[size, size - 1] * np.abs(vectors[-1])
    counts = (residuals < _CONVERGED * np.minimum(np.abs(mu), np.abs(mu - 1))) & (np.abs(mu) > 1e-8 * np.abs(mu).max())
    rates = 1 - 1 / mu
    counts &= np.abs(np.angle(rates)) < alpha * math.pi / 2 - _NEUTRAL
    return rates[counts], vectors[:, np.where(counts, np.abs(rates), 0).argmax()].real @ basis[:size] / units
