"""A drawn problem is stated here for fracpde, in its units and in each of the ways that a user might spell it."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

import fracpde as fp
from fracpde.cli.case import Case

from .problems import SEAM, SWING, evaluate

UFL = {"sqrt": ufl.sqrt, "exp": ufl.exp, "sin": ufl.sin, "max": ufl.max_value, "where": ufl.conditional}
P = 2.5
STRIP_CELLS, STRIP_WIDTH = 2, 2 / 30 / 20


class Units(NamedTuple):
    """The user's variables are U = level + size · u, X = length · x and T = time · t."""

    level: float = 0.0
    size: float = 1.0
    length: float = 1.0
    time: float = 1.0


UNITS = {"plain": Units(), "level": Units(100.0, 0.1), "SI": Units(0.0, 3e18, 2e-3, 2.0**17)}


def spellings_of(drawn):
    if drawn.body == "stirred":
        return ["callable"]
    shares_regions = drawn.order == "by region" and drawn.partner in ("traps", "swing")
    has_no_file = drawn.start == "random" or drawn.where == "loop" or shares_regions
    return ["callable", "UFL", "Constant", "own operator", *["case file"] * (not has_no_file)]


class Statement:
    """It holds the problem as the tables of a case file, whose formulas are in the user's variables."""

    def __init__(self, drawn, fineness=1):
        self.drawn, self.units, self.fineness = drawn, UNITS[drawn.units], fineness
        self.fields = {"c": self._main_field()} | ({"s": self._partner()} if drawn.partner != "none" else {})

    def scaled(self, formula, factor=1.0, offset=0.0):
        """Return offset + factor · formula, in the user's variables."""
        if isinstance(formula, dict):
            return {region: self.scaled(one, factor, offset) for region, one in formula.items()}
        level, size, length, time = self.units
        for names, origin, unit in ("ucs", level, size), ("x", 0, length), ("t", 0, time):
            if (origin, unit) != (0, 1):
                formula = re.sub(
                    rf"\b([{names}])\b", rf"((\1 - {origin}) / {unit})" if origin else rf"(\1 / {unit})", formula
                )
        formula = formula if factor == 1 else f"{factor} * ({formula})"
        formula = f"{offset} + {formula}" if offset else formula
        return formula if re.search(r"\b[ucsxt]\b", formula) else float(evaluate(formula))

    def value(self, formula):
        return self.scaled(formula, self.units.size, self.units.level)

    def _derivative(self):
        drawn, time = self.drawn, self.units.time
        if drawn.order == "multi-term":
            alphas = [drawn.alpha, drawn.other_alpha]
            return {
                "kernel": {
                    "type": "multi-term",
                    "alphas": alphas,
                    "weights": [time ** alphas[0], time ** alphas[1] / 2],
                }
            }
        if drawn.order == "by region":
            alphas = {"a": drawn.alpha, "b": drawn.other_alpha}
            return {"alpha": alphas, "capacity": {region: time**alpha for region, alpha in alphas.items()}}
        tempered = {"kernel": {"type": "tempered", "alpha": drawn.alpha, "rate": 2 / time}}
        return (tempered if drawn.order == "tempered" else {"alpha": drawn.alpha}) | {"capacity": time**drawn.alpha}

    def _exchange(self, sign):
        if self.drawn.partner == "swing":
            return SWING[sign < 0]
        pores = self.drawn.partner == "pores"
        return f"{sign * 3} * (s - c)" if pores else f"{sign * self.drawn.trap_rate} * (s - 2 * c)"

    def _main_field(self):
        drawn, formulas, (_, size, length, _) = self.drawn, self.drawn.formulas, self.units
        field = self._derivative() | {"degree": drawn.degree, "initial": self._initial(1)}
        factor = drawn.d * length**2
        if formulas["coefficient"]:
            field |= {"operator": "diffusion", "coefficient": self.scaled(formulas["coefficient"], factor)}
        elif formulas["potential"]:
            potential = self.scaled(formulas["potential"], size)
            field |= {"operator": "filtration", "potential": potential, "diffusivity": factor}
        else:
            kinds = {"porous": {"operator": "porous-medium", "m": 2}, "p-Laplace": {"operator": "p-laplace", "p": P}}
            factor *= {"porous": 1 / size, "p-Laplace": (length / size) ** (P - 2)}.get(drawn.flux, 1)
            field |= kinds.get(drawn.flux, {"operator": "laplace"})
            field["diffusivity"] = self.scaled(formulas["diffusivity"], factor)
        if drawn.velocity:
            along = self.scaled({1: "x", -1: "1 / x", 0: "1"}[drawn.spreading], drawn.velocity * length)
            field["velocity"] = [along, *[0.0] * (drawn.body == "strip")]
        if rates := [formulas["reaction"]] * bool(formulas["reaction"]) + [self._exchange(1)] * (
            drawn.partner != "none"
        ):
            field["reaction"] = " + ".join(f"({self.scaled(rate, size)})" for rate in rates)
        if drawn.drive == "source":
            field["source"] = self.scaled(f"({formulas['signal']}) * {formulas['source']}", size)
        if formulas["storage"]:
            field["storage"] = self.scaled(formulas["storage"], size)
        return field

    def _initial(self, factor):
        given = self.drawn.formulas["initial"]
        return given and self.scaled(given, factor * self.units.size, self.units.level)

    def _partner(self):
        drawn, is_trap = self.drawn, self.drawn.partner == "traps"
        slow = {"alpha": drawn.other_alpha, "capacity": self.units.time**drawn.other_alpha}
        rest = {"degree": drawn.degree, "reaction": self.scaled(self._exchange(-1), self.units.size)}
        derivative = slow if drawn.partner == "pores" else self._derivative()
        return derivative | rest | {"initial": self._initial(1 + is_trap)}

    def boundary(self):
        drawn, signal, (_, size, length, _) = self.drawn, self.drawn.formulas["signal"], self.units
        near = {
            "wall": {"type": "dirichlet", "value": self.value(signal)},
            "flux": {"type": "neumann", "flux": self.scaled(signal, size * length / 2)},
            "exchange": {"type": "robin", "coefficient": 2 * length, "ambient": self.value(signal)},
        }
        far = {"type": "dirichlet", "value": self.value(str(drawn.rest)), "on": drawn.far}
        return ([near[drawn.drive] | {"on": drawn.near}] if drawn.drive in near else []) + [far] * (
            drawn.far_side == "held"
        )

    @property
    def symmetry(self):
        return {"sphere": "spherical", "well": "cylindrical"}.get(self.drawn.body)

    def mesh(self, comm):
        length, drawn = self.units.length, self.drawn
        x = drawn.nodes(self.fineness)[:: 5 if drawn.where == "converge" else 1]
        axes = [x, *[np.linspace(0, STRIP_WIDTH, STRIP_CELLS + 1)] * (drawn.body == "strip")]
        regions = {"a": lambda x: x[0] < SEAM * length, "b": lambda x: x[0] > SEAM * length}
        return fp.box_mesh(*[length * axis for axis in axes], regions=regions, comm=comm)

    def records(self):
        drawn, length, field = self.drawn, self.units.length, "c" if len(self.fields) > 1 else None
        if drawn.body == "stirred":
            return {"point": lambda state: state.u[0]}
        point = [drawn.probe * length, *[STRIP_WIDTH * length / 2] * (drawn.body == "strip")]
        if drawn.where == "own record":
            return {"point": lambda state: value_at_node(state.u[field] if field else state.u, point)}
        found = {"point": fp.PointValue(point, field=field)}
        if drawn.order != "by region" or drawn.units != "SI":  # there the two capacities differ
            found |= {"mass": fp.Mass(field=field), "part": fp.Mass(lambda x: x[0] < drawn.part * length, field=field)}
        if drawn.drive in ("wall", "exchange"):
            found["outflow"] = fp.Outflow(drawn.near, field=field)
        return found

    def unit_of(self, record):
        """Return what a record is, in the user's variables, where it is 1 in the reference's."""
        (_, size, length, _), drawn = self.units, self.drawn
        volume = (1, 2 * np.pi, 4 * np.pi)[drawn.power] * length ** (drawn.power + 1)
        volume *= STRIP_WIDTH * length if drawn.body == "strip" else 1
        capacity = self.fields["c"].get("capacity", 1)
        mass = volume * (1 if isinstance(capacity, dict) else capacity)
        return size * {"point": 1, "norm": np.sqrt(volume), "outflow": volume}.get(record, mass)

    def as_case(self, mesh):
        tables = {"mesh": {"length": 1, "cells": 1}, "time": {"end": 1}, "boundary": self.boundary()}
        tables["mesh"] |= {"symmetry": self.symmetry} if self.symmetry else {}
        if len(self.fields) == 1:
            return Case(tables | {"equation": self.fields["c"]}, Path()).build(mesh)[0]
        tables["boundary"] = [one | {"field": "c"} for one in tables["boundary"]]
        tables["boundary"] += [{"type": "neumann", "flux": 0, "field": name} for name in self.fields]
        return Case(tables | {"fields": self.fields}, Path()).build(mesh)[0]

    def as_ode(self):
        drawn, fields = self.drawn, list(self.fields.values())
        rates = [[one.get("reaction", 0), one.get("source", 0)] for one in fields]
        rates[0] += [self.scaled(f"2 * ({drawn.formulas['signal']} - u)", self.units.size)] * (
            drawn.drive == "exchange"
        )
        sums = [
            f"({' + '.join(map(str, rate))}) / {one.get('capacity', 1)}"
            for rate, one in zip(rates, fields, strict=True)
        ]
        return fp.ODEProblem(
            lambda t, y: [evaluate(one, t=t, u=y[0], c=y[0], s=y[-1]) for one in sums],
            kernel=[kernel_of(one) for one in fields],
            initial=[one["initial"] for one in fields],
        )


def value_at_node(u, point):
    space = u.function_space
    is_there = np.isclose(space.tabulate_dof_coordinates()[:, : len(point)], point, rtol=1e-9, atol=0).all(axis=1)
    return max(space.mesh.comm.allgather(u.x.array[is_there].max(initial=-np.inf)))


def kernel_of(field):
    if isinstance(field.get("alpha"), dict):
        return {region: fp.Caputo(alpha) for region, alpha in field["alpha"].items()}
    match field.get("kernel"):
        case {"alphas": alphas, "weights": weights}:
            return fp.MultiTerm(dict(zip(alphas, weights, strict=True)))
        case {"alpha": alpha, "rate": rate}:
            return fp.Tempered(alpha, rate)
    return fp.Caputo(field["alpha"])


class Own(fp.Operator):
    """Diffusion, flow and reaction in one form."""

    def __init__(self, field, diffusivity, by_parts):
        self.field, self.diffusivity, self.by_parts = field, diffusivity, by_parts

    def form(self, u, v, context):
        field, names = self.field, {"u": u, "x": context.x[0], "t": context.t}
        form = 0
        if "coefficient" in field:
            form += evaluate(field["coefficient"], UFL, u=u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        elif self.diffusivity is not None:
            form += context.material(self.diffusivity) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        if "velocity" in field:
            b = ufl.as_vector([evaluate(str(one), UFL, **names) for one in field["velocity"]])
            normal = ufl.FacetNormal(ufl.domain.extract_unique_domain(v))
            if self.by_parts:
                form += ufl.max_value(ufl.dot(b, normal), 0) * u * v * ufl.ds - u * ufl.dot(b, ufl.grad(v)) * ufl.dx
            else:
                form += ufl.dot(b, ufl.grad(u)) * v * ufl.dx - ufl.min_value(ufl.dot(b, normal), 0) * u * v * ufl.ds
        if "reaction" in field:
            form -= evaluate(field["reaction"], UFL, **names, **context.fields) * v * context.mass_measure
        return form


class InPython:
    """It builds a statement with callables, with UFL, with `Constant`s, or with an operator of the user's own."""

    def __init__(self, statement, mesh, spelling):
        self._statement, self._mesh, self._spelling = statement, mesh, spelling
        self._updates = []

    def update(self, t):
        """Set the `Constant`s that stand for data in time, as a user's loop does."""
        for constant, formula in self._updates:
            constant.value = evaluate(formula, t=t)

    def _datum(self, given, timed=True):
        if isinstance(given, dict):
            return {region: self._datum(one, timed) for region, one in given.items()}
        if isinstance(given, float):
            return fem.Constant(self._mesh, given) if self._spelling == "Constant" else given
        drawn, x = self._statement.drawn, ufl.SpatialCoordinate(self._mesh)[0]
        if not re.search(r"\bt\b", given):
            if self._spelling in ("UFL", "Constant"):
                return evaluate(given, UFL, x=x)
        elif drawn.where == "loop":
            self._updates.append((clock := fem.Constant(self._mesh, 0.0), "t"))
            return evaluate(given, UFL, x=x, t=clock)
        if not timed:
            return lambda x: evaluate(given, x=x[0])
        if drawn.seed % 2:
            return lambda x, t=0.0: evaluate(given, x=x[0], t=t)
        return lambda x, t: evaluate(given, x=x[0], t=t)

    def _operator(self, field):
        diffusivity = self._datum(field["diffusivity"], timed=False) if "diffusivity" in field else None
        diffusions = {
            "laplace": lambda: fp.Laplace(diffusivity),
            "porous-medium": lambda: fp.PorousMedium(2, diffusivity),
            "p-laplace": lambda: fp.PLaplace(P, diffusivity),
            "filtration": lambda: fp.Filtration(lambda u: evaluate(field["potential"], UFL, u=u), diffusivity),
            "diffusion": lambda: fp.Diffusion(lambda u, grad_u: evaluate(field["coefficient"], UFL, u=u)),
        }
        terms = [diffusions[field["operator"]]()] if "operator" in field else []
        if self._spelling == "own operator":
            is_built_in = field.get("operator") in ("porous-medium", "p-laplace", "filtration")
            # `Outflow` is the flux that the form puts on the boundary, and the flow in a sphere has a divergence.
            by_parts = "outflow" in self._statement.records() or self._statement.drawn.body == "sphere"
            own = [Own(field, None if is_built_in else diffusivity, by_parts)]
            terms = terms + own * bool({"velocity", "reaction"} & {*field}) if is_built_in else own
        else:
            velocity = [one if isinstance(one, float) else self._datum(one, False) for one in field.get("velocity", ())]
            terms += [fp.Advection(velocity)] if velocity else []
            terms += [self._reaction(field["reaction"])] if "reaction" in field else []
        return sum(terms[1:], terms[0])

    @staticmethod
    def _reaction(formula):
        names = ", ".join(name for name in "ucst" if re.search(rf"\b{name}\b", formula))
        return fp.Reaction(evaluate(f"lambda {names}: {formula}", UFL))

    def _condition(self, table):
        kind = {"dirichlet": fp.Dirichlet, "neumann": fp.Neumann, "robin": fp.Robin}[table["type"]]
        return kind(*(self._datum(value) for key, value in table.items() if key not in ("type", "on")), table["on"])

    def _problem(self, name, field):
        statement, (level, size, length, _) = self._statement, self._statement.units
        size *= 1 + (name == "s" and statement.drawn.partner == "traps")
        drawn_at_random = lambda x: level + size * statement.drawn.initial(x[0] / length)
        return fp.Problem(
            self._mesh,
            self._operator(field),
            kernel=kernel_of(field),
            initial=drawn_at_random if field["initial"] is None else self._datum(field["initial"], timed=False),
            source=self._datum(field["source"]) if "source" in field else None,
            boundary=list(map(self._condition, statement.boundary() if name == "c" else [])),
            capacity=field.get("capacity", 1),
            storage=(lambda u: evaluate(field["storage"], UFL, u=u)) if "storage" in field else None,
            degree=field["degree"],
            symmetry=statement.symmetry,
        )

    def problem(self):
        problems = {name: self._problem(name, field) for name, field in self._statement.fields.items()}
        return fp.Coupled(**problems) if len(problems) > 1 else problems["c"]
