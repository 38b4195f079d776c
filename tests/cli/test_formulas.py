"""Formulas, their parameters, and the times at which they switch."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fracpde as fp
from fracpde.cli.formulas import Formula
from fracpde.cli.parameters import Parameters

PARAMETERS = {"T": 7, "E": 3, "D": 2, "d": "D / 4", "lambda": "Late + 1", "Late": 4, "gamma": 5, "µ": 6}


def formula(text, variables="xt"):
    return Formula("key", text, variables, Parameters(PARAMETERS, {}))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-x^2", -0.25),
        ("2*X² + 1E0", 1.5),
        ("step(x - 0.5) + step(-x)", 1),
        ("(0 < x <= 0.5) - (x > 0)", 0),
        ("where(x < 0 or not x > 1, 3, log(-1))", 3),
        ("1 if near(x, 1/2) and x else 2", 1),
        ("1 IF (x > 1) ELSE if(x = 0.2 + 0.3 && t = 0.1 + 0.2, 2, 3)", 2),
        ("max(abs(-x), atan2(1, 1)) * gamma(3)", math.pi / 2),
        ("ln(e^2) + erfc(x) + mod(7, 4) + ceil(x)", 6 + math.erfc(0.5)),
        ("T * t + E * e", 2.1 + 3 * math.e),
        ("D + d + lambda + LATE + gamma * gamma(3) + μ", 2 + 0.5 + 5 + 4 + 10 + 6),
    ],
)
def test_values(text, value):
    assert formula(text)({"x": 0.5, "t": 0.3}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1e-3 * 2x", r"2\*x"),
        ("2(x + 1)", r"2\*\("),
        ("(1 - x)(1 + x)", r"\)\*\("),
        ("x(1 - x)", r"write x\*\("),
        ("x = sin(x)", "right side"),
        ("t", "unknown name 't'"),  # the parameter T must not stand in for it
        ("lg(x)", r"unknown function 'lg'"),
    ],
)
def test_slips(text, words):
    with pytest.raises(fp.InputError, match=words):
        formula(text, "x")


@pytest.mark.parametrize(
    ("table", "words"),
    [({"e": 1}, "already know"), ({"a b": 1}, "one word"), ({"a": "b", "b": "2*a"}, "itself"), ({"a": [1]}, "number")],
)
def test_bad_parameters(table, words):
    with pytest.raises(fp.InputError, match=words):
        Parameters(table, {})


PIECES = [*"xtT()+-*/^,.<=[]'_:`&é 019", "sin", "max", " if ", " else ", "lambda", " is ", " not "]


@given(st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_text_is_a_number_or_an_input_error(pieces):
    try:
        value = formula("".join(pieces))({"x": 0.5, "t": 1})
    except fp.InputError as error:
        assert str(error).startswith("key")
    else:
        assert np.asarray(value).dtype == float


PEAKS, HALF_WIDTH = np.pi / 2 + 2 * np.pi * np.arange(1592), math.acos(0.999999)


@pytest.mark.parametrize(
    ("text", "end", "times"),
    [
        ("sin(x) * (10 < t < 10.001)", 1e6, [10, 10.001]),
        ("x < t < 5", 10, [5]),
        ("step(t - 2*T) - step(t - 2*T - 1e-6)", 1e6, [14, 14 + 1e-6]),
        ("abs(t/3 - 5) < 1e-4", 1e6, [14.9997, 15, 15.0003]),
        ("(t/3 - 5)^2 < 1e-8", 1e6, [14.9997, 15.0003]),
        ("exp(-((t - 10)/1e-3)^2)", 1e6, [10]),
        ("floor(t)", 40000.5, np.arange(1, 40001)),
        ("mod(t, 24) > 23.999", 50, [23.999, 24, 47.999, 48]),
        ("sin(t) > 0", 10, np.pi * np.arange(1, 4)),
        ("sin(t) > 0.999999", 1e4, np.sort([*PEAKS - HALF_WIDTH, *PEAKS + HALF_WIDTH])),
        ("sin(t)^2 * exp(-t)", 100, []),
    ],
)
def test_jump_times(text, end, times):
    np.testing.assert_allclose(formula(text).jump_times(end), times, rtol=1e-12)


@given(st.floats(1e-3, 1e5), st.floats(1e-9, 1), st.floats(0.1, 10))
def test_no_pulse_is_too_short(start, share, speed):
    end = start * (1 + share)
    found = formula(f"x * ({start!r} < {speed!r} * t < {end!r})").jump_times(1e7)
    np.testing.assert_allclose(found, [start / speed, end / speed], rtol=1e-14)


def test_too_many_switches_are_reported():
    with pytest.warns(fp.AccuracyWarning, match="key switches too often"):
        formula("sin(t) > 0").jump_times(1e9)
