"""Bad input gets an error that names the argument."""

import math

import numpy as np
import pytest

import fracpde as fp


def problem(operator=None, **changes):
    return fp.Problem(fp.unit_square(4), operator or fp.Laplace(), **{"alpha": 0.5, "initial": 1} | changes)


def decay(**changes):
    return fp.PowerDecay(**{"alpha": 0.5, "gamma": 2, "rate": 1, "initial": 1} | changes)


@pytest.mark.parametrize(
    ("message", "attempt"),
    [
        *[("alpha", lambda a=a: problem(alpha=a)) for a in (0, 2.01, -1, math.nan, "0.5", None)],
        ("alpha and kernel", lambda: problem(kernel=fp.Caputo(0.5))),
        ("^p must", lambda: fp.PLaplace(1)),
        ("^m must", lambda: fp.PorousMedium(0)),
        ("gamma", lambda: decay(gamma=0)),
        ("initial", lambda: decay(initial=math.nan)),
        ("initial", lambda: problem(initial=lambda x: np.where(x[0] > 0.5, np.nan, 0))),
        ("initial", lambda: problem(initial=lambda x: x)),
        ("initial", lambda: problem(initial=lambda x: 1j * x[0])),
        ("source", lambda: problem(source=lambda p: p[0])),
        ("source", lambda: fp.solve(problem(source=lambda x, t: np.nan), 1)),
        ("Dirichlet value", lambda: fp.Dirichlet(math.nan)),
        ("Robin coefficient", lambda: fp.Robin(-1, 0)),
        ("selects no facet", lambda: problem(boundary=[fp.Dirichlet(0, lambda x: x[0] > 2)])),
        ("diffusivity", lambda: problem(fp.Laplace(lambda x: x[0] - 0.5))),
        ("diffusivity", lambda: problem(fp.Laplace([[1, 2], [2, 1]]))),
        ("diffusivity", lambda: problem(fp.Laplace(np.eye(3)))),
        ("degree", lambda: problem(degree=4)),
        ("operator", lambda: problem(fp.PLaplace)),
        ("times must increase", lambda: fp.solve(decay(), [1, 3, 2])),
        ("times must be positive", lambda: fp.solve(decay(), -1)),
        ("times", lambda: fp.solve(decay(), math.inf)),
        ("uniform times", lambda: fp.solve(problem(), [1, 2, 4], fp.GrunwaldLetnikov())),
        ("times must be a grid", lambda: fp.solve(decay(), 1, fp.L1())),
        ("Caputo", lambda: fp.solve(decay(alpha=None, kernel=fp.Tempered(0.5, 1)), [1], fp.GrunwaldLetnikov())),
        ("step", lambda: fp.uniform(1, 0.3)),
        ("history", lambda: fp.L1("short")),
        ("weights", lambda: fp.solve(decay(), [1, 2, 3], fp.Convolution([1, -0.5]))),
        ("rtol", lambda: fp.Adaptive(0)),
        ("norms", lambda: fp.solve(decay(), 1, norms=[0.5])),
        ("checkpoint", lambda: fp.solve(decay(), 1, resume=True)),
        ("mesh", lambda: fp.solve(decay(), 1, record={"mass": fp.Mass()})),
        ("petsc_options", lambda: fp.solve(problem(), 1, petsc_options={"pc_type": "nonesuch"})),
        ("at = ", lambda: fp.decay_index([0, 1, 2], [3, 2, 1], 1.5)),
        ("no profile", lambda: fp.asymptotic_profile(problem(source=1))),
    ],
)
def test_the_argument_is_named(message, attempt):
    with pytest.raises(fp.InputError, match=message):
        attempt()


def test_a_full_history_that_cannot_fit_is_refused():
    large = fp.Problem(fp.unit_interval(100_000), fp.Laplace(), alpha=0.5, initial=1)
    with pytest.raises(ValueError, match='GB.*history="compressed"'):
        fp.solve(large, fp.uniform(1, 1e-7), fp.GrunwaldLetnikov("full"))
