"""A seeded sample of the sweep in judged.py, and checks of the judge itself."""

import judged
import numpy as np
import pytest
from judge import features, manufactured, verdict, volumes
from judge.problems import Drawn
from support import ROOT, inverted, run


def test_every_pair_of_features_meets_in_the_sweep():
    assert features.unmet_pairs(seed for seed in range(2000) if not judged.is_manufactured(seed)) == []


def test_every_feature_is_drawn_on_two_ranks():  # which take the first 100 seeds
    met = {one for seed in range(100) if not judged.is_manufactured(seed) for one in features.choose(seed).items()}
    assert met == {(name, value) for name, values in features.FEATURES.items() for value in values}


def test_the_reference_does_without_fracpde():
    assert run("-c", "import sys, judge.reference; print('fracpde' in sys.modules)") == "False\n"


@pytest.mark.parametrize(("alpha", "tempering"), [(0.3, 0), (0.7, 2), (1, 0), (1.6, 0)])
def test_the_reference_follows_a_pulse_on_a_wall(alpha, tempering):
    def transform(s):
        root = (s * (s + tempering) ** (alpha - 1)) ** 0.5
        return (np.e ** (-root / 2) + np.e ** (-3 * root / 2)) / (1 + np.e ** (-2 * root)) / s

    sides = volumes.Side(lambda t: 1.0 * (t < 0.3)), volumes.Side()
    derivatives = [volumes.Derivative(alpha, tempering=tempering)]
    field = volumes.Field(derivatives, np.zeros_like, diffusivity=np.ones_like, sides=sides)
    found = volumes.solve([field], np.linspace(0, 1, 81), [1.5], [0.3], fineness=4).states[-1, 0, 40]
    assert found == pytest.approx(np.subtract(*inverted(transform, [1.5, 1.2])), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3, 12))
def test_a_drawn_problem(seed):
    assert judged.check(seed, in_all_spellings=True)


FOUND = {
    12: "converge on a flux",
    14: "a storage with a one-sided root, at degree 2",
    73: "a flux beside traps, at two close times",
    90: "an undershoot below atol",
    103: "a wave at rest, resumed to a far later time",
    117: "fit on a level",
    176: "a barrier that the rounding of traps feigns",
    189: "a level at rest above order 1",
    253: "a wall that a loop sets, at two close times",
    282: "a pole at degree 2, beside another field",
    296: "a front that washes a body out, under the limiter",
    298: "a flux that rings",
    303: "a root that dies out below atol",
    326: "short steps beside a wave that starts from zero",
    337: "a root under L1",
    352: "the mass of a sealed body with traps",
    370: "a pole beside an equilibrium at 100",
    410: "converge on a level, whose records need shorter steps",
    432: "converge on a logistic front, from a mesh on which it blows up",
    434: "a root at degree 2",
    435: "data that lags, from an empty start",
    542: "barriers of two fields that push each other",
    605: "a root beyond the pole of a storage function, beside a well",
    1063: "the tail of a wave beside a slow partner",
    1402: "that storage beside a root in the rate, under L1",
    1440: "a cycle of Newton's method beside a pole, which the rounding of traps hides",
    1598: "growth under a kernel whose weights carry the unit of time",
    1626: "a fast flow beside a diffusivity that follows the gradient",
    1651: "a pole on a level, beside traps",
    1887: "converge on random data, on a level",
    1913: "converge on a part, beside a corner that does not matter",
}
PINNED = {seed: {"times": "close"} for seed in (73, 189, 298)} | {seed: {"where": "solve"} for seed in (303, 434, 1440)}
PINNED[189] |= {"where": "solve"}
PINNED[296] = {"where": "solve", "reaction": "logistic"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", FOUND, ids=FOUND.get)
def test_a_draw_that_has_shown_a_fault(seed):
    assert judged.check(seed, **PINNED.get(seed, {}))


LONG_IN_A_SPHERE = {name: values[0] for name, values in features.FEATURES.items()}
LONG_IN_A_SPHERE |= {"body": "sphere", "degree": 2, "times": "long"}
STATED = {
    "a pole between the nodes": (
        375,
        {"start": "step", "flux": "rising", "reaction": "uptake", "drive": "source", "order": "high"},
    ),
    "a root that underflows before its history": (
        567,
        {
            "reaction": "root",
            "signal": "bell",
            "order": "tempered",
            "start": "random",
            "drive": "exchange",
            "flux": "layers",
            "units": "SI",
        },
    ),
}


@pytest.mark.slow
def test_the_record_of_an_ode_on_a_level():
    assert verdict.check(Drawn(420, reaction="bare t", where="solve"))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "chosen"), STATED.values(), ids=STATED)
def test_features_that_have_shown_a_fault(seed, chosen):
    assert verdict.check(Drawn(seed, **LONG_IN_A_SPHERE | chosen), ["UFL"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_manufactured_solution(seed):
    manufactured.check(seed)


@pytest.mark.mpi
def test_drawn_problems_on_two_ranks():
    assert "3 draws: 0 failed" in run(ROOT / "tests/judged.py", "--shared", "--first", 9, "--count", 3, ranks=2)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", [18, 103, 1063], ids=["after a zero pivot", FOUND[103], FOUND[1063]])
def test_a_draw_that_has_shown_a_fault_on_two_ranks(seed):
    assert "1 draws: 0 failed, 0" in run(ROOT / "tests/judged.py", "--shared", "--first", seed, "--count", 1, ranks=2)
