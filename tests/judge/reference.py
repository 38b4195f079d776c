"""The right records of a drawn problem, and how far from them a sound answer on its mesh may lie."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from . import volumes
from .problems import SEAM, SWING, evaluate, in_space
from .volumes import Derivative, Field, Side

_MESH_ALLOWANCE = 8  # times the difference of the two resolutions, whose coarser mesh is that of the solver
_LEAST_RANGE = 1e-2  # of the change in the field, for a record that the solution has hardly reached
_LEAST_CHANGE = 0.5  # that a field is taken to make; its data is of size 1
_SWING, _STEEP = -0.195, 3200  # a wave may swing this near the poles at −0.2; the slope of the storage there
_TINY = 1e-9  # the reference takes a root to be linear below this, where Newton's method would not converge


class Expected(NamedTuple):
    """A record's values at the requested times, less that at t = 0 unless it is a flux."""

    values: np.ndarray
    error: float
    range: float
    change: float  # the largest in the field


def _derivatives(drawn):
    alpha, other = drawn.alpha, drawn.other_alpha
    return {
        "by region": [Derivative(alpha, lambda x: 1.0 * (x < SEAM)), Derivative(other, lambda x: 1.0 * (x > SEAM))],
        "multi-term": [Derivative(alpha), Derivative(other, lambda x: 0.5 + 0 * x)],
        "tempered": [Derivative(alpha, tempering=2.0)],
    }.get(drawn.order, [Derivative(alpha)])


def _odd(formula, u):
    """Continue a function to u < 0, where the true solution does not go but an iterate may."""
    return np.sign(u) * evaluate(formula, u=np.abs(u))


def _flux(drawn):
    if coefficient := drawn.formulas["coefficient"]:
        least = -np.inf if drawn.flux == "rising" else _SWING if drawn.swings else 0
        return lambda left, right, h: (
            evaluate(coefficient, u=np.maximum((left + right) / 2, least)) * (left - right) / h
        )
    if potential := drawn.formulas["potential"]:
        return lambda left, right, h: (_odd(potential, left) - _odd(potential, right)) / h
    return {
        "porous": lambda left, right, h: (np.abs(left) * left - np.abs(right) * right) / h,
        "p-Laplace": lambda left, right, h: np.abs((left - right) / h) ** 0.5 * (left - right) / h,
    }.get(drawn.flux, Field.flux)


def _fields(drawn):
    """Traps that exchange fast are in equilibrium, so they only add to the storage."""
    formulas, is_stirred = drawn.formulas, drawn.body == "stirred"

    def signal(t):
        return evaluate(formulas["signal"], t=t)

    def rate(fields, x, t):
        u, made = fields[0], 0.0
        if drawn.reaction == "root":
            made = -drawn.k * (np.maximum(u, 0) if drawn.swings else u) / np.sqrt(np.abs(u) + _TINY)
        elif drawn.reaction == "uptake":
            near_the_pole = np.maximum(drawn.half + u, _TINY)  # a wave swings below 0, and is thrown back there
            made = -drawn.k * u / (near_the_pole if drawn.alpha > 1 else drawn.half + np.abs(u))
        elif formulas["reaction"]:
            made = evaluate(formulas["reaction"], u=u, t=t)
        if drawn.drive == "source":
            made = made + signal(t) * evaluate(formulas["source"], x=x)
        if drawn.drive == "exchange" and is_stirred:
            made = made + 2 * (signal(t) - u)
        if drawn.partner == "swing":
            return made + evaluate(SWING[0], s=fields[1])
        return made + 3 * (fields[1] - u) if drawn.partner == "pores" else made

    def storage(u):
        own = _odd(formulas["storage"], u) if formulas["storage"] else u
        if formulas["storage"] and drawn.alpha > 1:
            own = evaluate(formulas["storage"], u=np.maximum(u, _SWING)) + _STEEP * np.minimum(u - _SWING, 0)
        return own + 2 * u * (drawn.partner == "traps")

    sides = {"wall": Side(signal), "flux": Side(inflow=lambda u, t: signal(t) / 2)}
    sides["exchange"] = Side() if is_stirred else Side(inflow=lambda u, t: 2 * (signal(t) - u))
    near, far = sides.get(drawn.drive, Side()), Side(lambda t: drawn.rest) if drawn.far_side == "held" else Side()
    diffusivity = lambda x: drawn.d * in_space(formulas["diffusivity"], x)
    ends = (near, far) if drawn.near == "left" else (far, near)
    velocity = lambda x: drawn.velocity * x**drawn.spreading
    fields = [Field(_derivatives(drawn), drawn.initial, rate, diffusivity, _flux(drawn), velocity, storage, ends)]
    if drawn.partner == "pores":
        fields.append(
            Field([Derivative(drawn.other_alpha)], drawn.initial, lambda fields, x, t: 3 * (fields[0] - fields[1]))
        )
    if drawn.partner == "swing":
        swing = lambda fields, x, t: evaluate(SWING[1], c=fields[0], s=fields[1])
        fields.append(Field(_derivatives(drawn), drawn.initial, swing))
    return fields


def _records(drawn, fineness):
    x = np.linspace(0, 1, 3) if drawn.body == "stirred" else drawn.nodes(fineness)
    is_busy_early = drawn.times == "long" and (drawn.swings or drawn.signal == "bell" or drawn.flow == "fast")
    jumps = (*drawn.jumps, *[1] * is_busy_early)  # for even steps up to t = 1
    solution = volumes.solve(_fields(drawn), x, drawn.requested, jumps, drawn.power, fineness)
    u, mesh = solution.states[:, 0], volumes.Volumes([], x, drawn.power)
    stored = evaluate(drawn.formulas["storage"] or "u", u=u)
    summed = cumulative_trapezoid(stored * x**drawn.power, x, initial=0)
    found = {
        "point": np.array(list(map(partial(np.interp, drawn.probe, x), u))),
        "mass": stored @ mesh.volumes,
        "part": np.array(list(map(partial(np.interp, drawn.part, x), summed))),
    }
    found = {name: values[1:] - values[0] for name, values in found.items()}
    found["norm"] = np.sqrt(u[1:] ** 2 @ mesh.volumes)
    found["outflow"] = solution.outflows[1:, int(drawn.near == "right")]
    return found, max(np.abs(u - u[0]).max(), _LEAST_CHANGE)


def expected(drawn):
    """Return each record, by Richardson's extrapolation from two resolutions."""
    (coarse, _), (fine, change) = (_records(drawn, fineness) for fineness in (1, 2))
    return {
        name: Expected(
            values + (values - coarse[name]) / 3,
            _MESH_ALLOWANCE * np.abs(values - coarse[name]).max(),
            max(np.abs(values).max(), _LEAST_RANGE * change),
            change,
        )
        for name, values in fine.items()
    }
