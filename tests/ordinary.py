"""Short names for the ordinary models in tests/trust."""

import numpy as np
import ufl
from support import inverted

import fracpde as fp

MASS = {"m": fp.Mass()}
INLET = [fp.Dirichlet(1, "left")]


def line(start, end, cells, **options):
    return fp.box_mesh(np.linspace(start, end, cells + 1), **options)


def halves(cells):
    return line(0, 1, cells, regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})


def wave(x):
    return np.sin(np.pi * x[0])


def invert(transform, t):
    return inverted(transform, t).item()


def last(result):
    return float(result.records["m"][-1])


class Carried(fp.Operator):
    """This is the form of `Advection(1)`, with none of its declarations."""

    def form(self, u, v, context):
        leaving = ufl.max_value(ufl.FacetNormal(ufl.domain.extract_unique_domain(v))[0], 0)
        return -u * v.dx(0) * ufl.dx + leaving * u * v * ufl.ds
