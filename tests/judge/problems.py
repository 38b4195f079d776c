"""A drawn problem, in variables of size 1 and as formulas that NumPy, UFL and a case file can all read."""

import random
from functools import cache

import numpy as np

from . import features

NUMPY = {"sqrt": np.sqrt, "exp": np.exp, "sin": np.sin, "max": np.maximum, "where": np.where}
SEAM = 0.5  # between the regions "a" and "b"
PULSE = (0.3, 0.45)
_WINDOW = f"where(t < {PULSE[0]}, 0, where(t < {PULSE[1]}, 1, 0))"
STORAGES = {
    "Langmuir": "u + 2 * u / (1 + 5 * u)",
    "Freundlich": "u + max(u, 0)**0.7",
    "thawing": "u + u / sqrt(0.04 + u**2)",
}
SWING = "-6 * s", "6 * c - 2 * s"  # the rates of the two fields of a wave
_MOST_FOLDS = 15
_compiled = cache(lambda formula: compile(formula, formula, "eval"))


def evaluate(formula, functions=NUMPY, **variables):
    return eval(_compiled(formula), dict(functions), variables)


class Drawn:
    """Its attributes are the chosen features, and the numbers and formulas that they lead to."""

    def __init__(self, seed, **changes):
        self.seed, self.features = seed, features.choose(seed) | changes
        vars(self).update({name.replace(" ", "_"): value for name, value in self.features.items()})
        rng = self.rng = random.Random(f"numbers {seed}")

        def between(low, high):
            return float(f"{low * (high / low) ** rng.random():.3g}")

        self.d, self.k, self.half = between(0.1, 0.9), between(0.5, 5), between(0.01, 0.1)
        self.alpha = {"low": between(0.25, 0.5), "one": 1, "above one": between(1.2, 1.9)}.get(
            self.order, between(0.6, 0.95)
        )
        self.swings = self.alpha > 1 or self.partner == "swing"  # so that u may fall below 0
        self.other_alpha, self.trap_rate = between(0.3, 0.55), rng.choice([1e9, 1e15])
        if self.times == "long":  # a rate of 1e15 for so long is beyond double precision, and is refused
            self.trap_rate = 1e5 if self.flux == "p-Laplace" else 1e9  # which has ever more slow modes as u levels out
        if (
            self.reaction in ("logistic", "births") and self.units == "level"
        ):  # else the level's rounding grows to the size of u
            self.k = min(self.k, round(_MOST_FOLDS**self.alpha, 2))
        if self.reaction == "growth":  # with round numbers, a long step can be singular
            self.k = round(self.k / 2 + 0.5)
        self.cells = {"strip": 30, "well": 60}.get(self.body, 40)
        self.velocity = {"none": 0.0, "slow": 3 * self.d, "fast": 0.7}[self.flow]
        if self.flow == "fast":
            self.d = float(f"{self.d / 100:.3g}")
        self.noise = [rng.uniform(0.2, 0.8) for _ in range(self.cells + 1)]
        self.near, self.far = ("right", "left") if self.body == "sphere" else ("left", "right")
        self.power = {"sphere": 2, "well": 1}.get(self.body, 0)
        self.spreading = {"sphere": 1, "well": -1}.get(self.body, 0)  # the velocity goes as this power of x
        self.probe = {"well": self.nodes()[5 * (self.drive == "wall")].item(), "sphere": 0.7}.get(self.body, 0.3)
        is_cut = self.where == "converge" and self.body != "strip"  # in 2-D, a cut through cells takes 300,000 unknowns
        self.part = 0.437 if is_cut else SEAM  # a mass is recorded up to here
        self.rest = float(self.start == "uniform")  # the value on the far side, if that is held
        self.jumps = PULSE if self.signal == "pulse" or self.reaction == "valve" else ()
        self.formulas = self._formulas([between(0.1, 1) for _ in range(6)])
        later = {"few": [0.6, 1], "close": [0.6, 0.2 * 3, 1], "near": [0.6, 0.6 + between(1e-13, 1e-6), 1]}
        self.requested = [0.2, *later.get(self.times, [1, 1e12])]

    def __repr__(self):
        listed = ", ".join(f"{name}: {value}" for name, value in self.features.items() if value != "none")
        return f"{listed}; alpha = {self.alpha}, d = {self.d}, k = {self.k}"

    def nodes(self, fineness=1):
        count = self.cells * fineness + 1
        return np.geomspace(0.005, 50, count) if self.body == "well" else np.linspace(0, 1, count)

    def _formulas(self, logged):
        kinks = np.diff(np.diff(logged) * 5, prepend=0)
        log = " + ".join([f"{logged[0]}", *(f"({kink:.4g}) * max(t - {k / 5}, 0)" for k, kink in enumerate(kinks))])
        smooth = {"wave": "sin(4 * t)**2", "bell": "exp(-((t - 0.5) / 0.07)**2)"}
        signal = ({"constant": "1", "pulse": _WINDOW, "log": log} | smooth)[self.signal]
        empties = self.start == "uniform" and self.drive in ("wall", "exchange")
        reactions = {
            "decay": f"-{self.k} * u",
            "uptake": f"-{self.k} * u / ({self.half} + u)",
            "root": f"-{self.k} * sqrt(max(u, 0))",
            "cutoff": f"-{self.k} * max(u, 0)**2",
            "logistic": f"{self.k} * u * (1 - u)",
            "births": f"{self.k} * u / (1 + 5 * u) - u / 2",
            "hot": f"-{self.k} * exp(-1 / (u + 0.05))",
            "growth": f"{self.k} * u",
            "bare t": "t - u",
            "valve": f"-{5 * self.k} * {_WINDOW} * u",
        }
        starts = {"empty": "0", "uniform": "1", "hump": "exp(-20 * (x - 0.4)**2)"}
        return {
            "signal": f"1 - ({signal})" if empties else signal,
            "reaction": reactions.get(self.reaction),
            "initial": {"a": "1", "b": "0"} if self.start == "step" else starts.get(self.start),
            "diffusivity": {"graded": "0.2 + 2 * x**2", "layers": {"a": "1", "b": "0.2"}}.get(self.flux, "1"),
            "coefficient": {"rising": "0.3 + u**2", "falling": "1 / (1 + 5 * u)"}.get(self.flux),
            "storage": STORAGES.get(self.storage),
            "potential": "u / (1 + 2 * u)" if self.flux == "Kirchhoff" else None,
            "source": "3 * exp(-10 * (x - 0.3)**2)" if self.body != "stirred" else "3",
        }

    def initial(self, x):
        if self.start == "random":
            return np.interp(x, self.nodes(), self.noise)
        return in_space(self.formulas["initial"], x)


def in_space(formula, x):
    """Evaluate a formula in x, or one for each region."""
    if isinstance(formula, dict):
        return np.where(x < SEAM, in_space(formula["a"], x), in_space(formula["b"], x))
    return evaluate(formula, x=x) + 0.0 * x
