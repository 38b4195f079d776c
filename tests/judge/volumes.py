"""A reference solver on a line: finite volumes around the nodes, and plain product integration of degree 2.

Each field obeys Σ weight · D^α θ(u) + div(D g(u, u_x) + b u) = rate(fields, x, t), where g = −u_x is Fick's law.
The method is of second order in space and time, so two resolutions give an estimate of its error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import gammainc

FIRST_STEP = 1e-5  # of a stretch between two jumps, or of the unit of time if that is shorter
STEPS_PER_FOLD, EVEN_STEPS = 3, 40  # at the coarser resolution: as the time since a jump grows by e, and over a stretch
FAR = 8  # widths: a step this long ago is integrated by Gauss's rule, since the closed form would cancel
CYCLING = 20  # iterations, after which Newton's method stops at 0, where a root has its kink, before it changes sign
GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class NoAnswer(Exception):
    """The reference could not solve the problem."""


class Derivative(NamedTuple):
    """`weight(x)` times Caputo's derivative, whose kernel may be tempered."""

    alpha: float
    weight: Callable = np.ones_like
    tempering: float = 0.0


class Side(NamedTuple):
    """Either u = value(t), or the flux `inflow(u, t)` comes in and a flow carries u out."""

    value: Callable | None = None
    inflow: Callable = lambda u, t: 0.0


@dataclass
class Field:
    derivatives: Sequence[Derivative]
    initial: Callable
    rate: Callable = lambda fields, x, t: 0.0
    diffusivity: Callable = np.zeros_like
    flux: Callable = lambda left, right, width: (left - right) / width
    velocity: Callable = np.zeros_like
    storage: Callable = lambda u: u
    sides: tuple[Side, Side] = (Side(), Side())


def product_weights(alpha, tempering, ago, widths):
    """Return ∫ k and ∫ k · 2 (s − the step's middle) over each step, which ended a time `ago`."""
    if alpha == 1:
        return 1.0 * (ago == 0), widths * (ago == 0)

    def moment(power, tau):
        exponent = 1 - alpha + power
        if tempering:
            return gammainc(exponent, tempering * tau) * math.gamma(exponent) / tempering**exponent
        return tau**exponent / exponent

    near, middles = ago < FAR * widths, ago + widths / 2
    tau = middles[:, None] - widths[:, None] / 2 * GAUSS_POINTS
    terms = tau**-alpha * np.exp(-tempering * tau) * GAUSS_WEIGHTS * widths[:, None] / 2
    plain, sloped = terms.sum(axis=1), terms @ GAUSS_POINTS * widths
    zeroth, first = (moment(power, (ago + widths)[near]) - moment(power, ago[near]) for power in (0, 1))
    plain[near], sloped[near] = zeroth, 2 * (middles[near] * zeroth - first)
    return plain / math.gamma(1 - alpha), sloped / math.gamma(1 - alpha)


class History:
    """It holds the first and second divided differences of a quantity in each step."""

    def __init__(self, start, steps):
        self.last, self.slopes, self.bends = start, *np.zeros((2, steps, start.size))

    def differences(self, n, value, width, span):
        """`span` is the length of this step and the one before, or infinite where the quantity may have a kink."""
        slope = (value - self.last) / width
        return slope, (slope - self.slopes[n - 1]) / span

    def accept(self, n, value, width, span):
        self.slopes[n], self.bends[n] = self.differences(n, value, width, span)
        self.last = value


class Memory:
    """It gives a field's derivatives in each step. An order above 1 is one below 1, of a rate that starts at 0."""

    def __init__(self, field, start, halves, steps):
        self.field, self.values, self.rates = field, History(start, steps), History(0 * start, steps)
        self.masses = [halves(one.weight) for one in field.derivatives]

    def begin(self, n, ago, widths, span):
        self.step, self.known = (widths[-1], span), []
        for alpha, _, tempering in self.field.derivatives:
            history = self.rates if alpha > 1 else self.values
            plain, sloped = product_weights(alpha - (alpha > 1), tempering, ago, widths)
            past = plain[:-1] @ history.slopes[:n] + sloped[:-1] @ history.bends[:n]
            self.known.append((history, past, plain[-1], sloped[-1]))

    def rate(self, n, value):
        slope, bend = self.values.differences(n, value, *self.step)
        return slope + bend * self.step[0]

    def derivative(self, n, u):
        value, result = self.field.storage(u), 0.0
        for mass, (history, past, plain, sloped) in zip(self.masses, self.known, strict=True):
            slope, bend = history.differences(n, self.rate(n, value) if history is self.rates else value, *self.step)
            result = result + mass * (past + plain * slope + sloped * bend)
        return result

    def accept(self, n, u):
        value = self.field.storage(u)
        self.rates.accept(n, self.rate(n, value), *self.step)
        self.values.accept(n, value, *self.step)


class Volumes:
    """The volume element is x^power dx."""

    def __init__(self, fields, x, power):
        self.fields, self.x, self.power = fields, x, power
        self.widths, self.faces = np.diff(x), (x[1:] + x[:-1]) / 2
        self.volumes = self.halves(np.ones_like)
        self.velocities = [one.velocity(self.faces) for one in fields]
        each = zip(fields, self.velocities, strict=True)
        self.diffusivities = [fitted(one.diffusivity(self.faces), b * self.widths / 2) for one, b in each]

    def halves(self, density, inset=0.25):
        """Integrate over each volume a density that may jump at the nodes, and is read this far into each cell."""
        nodes, faces = (one ** (self.power + 1) / (self.power + 1) for one in (self.x, self.faces))
        right = (faces - nodes[:-1]) * density(self.x[:-1] + inset * self.widths)
        left = (nodes[1:] - faces) * density(self.x[1:] - inset * self.widths)
        return np.append(right, 0) + np.append(0, left)

    def balance(self, number, states, t, derivative):
        """Return what each volume lacks, but for the boundary's flux. States have the shape (fields, …, nodes)."""
        field, u = self.fields[number], states[number]
        left, right = u[..., :-1], u[..., 1:]
        flux = self.diffusivities[number] * field.flux(left, right, self.widths)
        flux += self.velocities[number] * (left + right) / 2
        result = derivative - self.volumes * field.rate(states, self.x, t)
        result[..., :-1] += flux * self.faces**self.power
        result[..., 1:] -= flux * self.faces**self.power
        return result

    def residual(self, states, t, n, memories):
        rows = np.empty_like(states)
        for number, (field, u, memory) in enumerate(zip(self.fields, states, memories, strict=True)):
            row = rows[number] = self.balance(number, states, t, memory.derivative(n, u))
            for side, end, outward in zip(field.sides, (0, -1), (-1, 1), strict=True):
                if side.value:
                    rows[number, ..., end] = u[..., end] - side.value(t)
                else:
                    leaving = max(outward * field.velocity(self.x[end]), 0) * u[..., end] - side.inflow(u[..., end], t)
                    rows[number, ..., end] = row[..., end] + leaving * self.x[end] ** self.power
        return rows


def fitted(diffusivity, drift):
    """Return the diffusivity that makes central differences exact for a steady flow (Allen and Southwell)."""
    return drift / np.tanh(drift / diffusivity) if drift.any() else diffusivity


def newton(residual, guess):
    """The banded Jacobian comes from differences, in which every third node is moved at once."""
    fields, nodes = guess.shape
    size, colours, band = guess.size, 3 * fields, 2 * fields - 1
    columns = np.arange(size)
    moved = np.vstack((np.zeros(size), columns % colours == np.arange(colours)[:, None]))
    rows = columns + np.arange(-band, band + 1)[:, None]
    inside = (rows >= 0) & (rows < size) & (np.abs(rows // fields - columns // fields) <= 1)
    u, last = guess.T.ravel(), math.inf
    for iteration in range(200):
        shifts = 1e-7 * np.abs(u) + 1e-10
        values = residual((u + moved * shifts).reshape(-1, nodes, fields).transpose(2, 0, 1))
        values = values.transpose(1, 2, 0).reshape(-1, size)
        jacobian = (values[1:] - values[0])[columns % colours, rows.clip(0, size - 1)] / shifts * inside
        try:
            change = solve_banded((band, band), jacobian, values[0], check_finite=False)
        except np.linalg.LinAlgError:
            break
        length = np.abs(change).max() / max(np.abs(u).max(), 1)
        new, last = u - change * (0.4 if length > 0.7 * last and iteration > 3 else 1), length
        u = np.where(u * new < 0, 0.0, new) if iteration > CYCLING else new
        if length < 1e-7:
            return u.reshape(nodes, fields).T
    raise NoAnswer("Newton's method did not converge")


def stretch(length, fineness):
    """Return times since a jump: in constant ratio at first, and evenly spaced in the end."""
    first = FIRST_STEP * min(length, 1)
    fine = np.geomspace(first, length, 4000)
    clock = fineness * (STEPS_PER_FOLD * np.log(fine / first) + EVEN_STEPS * (fine - first) / length)
    return np.append(
        np.exp(np.interp(np.linspace(0, clock[-1], math.ceil(clock[-1]), False), clock, np.log(fine))), length
    )


class Solution(NamedTuple):
    """Each array has a row for t = 0, and one for each requested time."""

    states: np.ndarray  # of the shape (times, fields, nodes)
    outflows: np.ndarray  # of the first field, through the two ends


@np.errstate(all="ignore")
def solve(fields, x, times, jumps=(), power=0, fineness=1):
    """The data may jump at the times `jumps`. A time that is asked for there sees the data from before."""
    edges, mesh = [0.0, *jumps, times[-1]], Volumes(fields, x, power)
    stretches = [stretch(end - start, fineness) for start, end in pairwise(edges)]
    widths = np.concatenate([np.diff(since, prepend=0) for since in stretches])
    u = np.array([mesh.halves(one.initial, inset=1e-9) / mesh.volumes for one in fields])
    memories = [Memory(one, one.storage(own), mesh.halves, widths.size) for one, own in zip(fields, u, strict=True)]
    n, before, found, ago = 0, u, [np.append(u, [np.nan] * 2)], np.zeros(0)
    for (start, end), since in zip(pairwise(edges), stretches, strict=True):
        rows = []
        for k, t in enumerate((start + since) * (1 - 1e-14)):
            ago = np.append(ago + widths[n], 0)
            for memory in memories:
                memory.begin(n, ago, widths[: n + 1], widths[n] + widths[n - 1] if k > 2 else math.inf)
            guess = u + (u - before) * min(widths[n] / widths[n - 1], 1) if k > 2 else u
            before, u = u, newton(lambda states, t=t, n=n: mesh.residual(states, t, n, memories), guess)
            rows.append(np.append(u, -mesh.balance(0, u, t, memories[0].derivative(n, u[0]))[[0, -1]]))
            for memory, own in zip(memories, u, strict=True):
                memory.accept(n, own)
            n += 1
        found += list(CubicSpline(np.log(since), rows)(np.log([t - start for t in times if start < t <= end])))
    return Solution(np.array(found)[:, :-2].reshape(-1, *u.shape), np.array(found)[:, -2:])
