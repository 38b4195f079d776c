"""What users bring, as features that a seed chooses among."""

import random
from itertools import combinations, product

FEATURES = {
    "body": [
        "slab",
        "sphere",
        "well",
        "strip",
        "stirred",
    ],  # a strip is a slab in 2-D, with cells 20 times as long as wide
    "start": ["empty", "uniform", "hump", "step", "random"],
    "units": ["plain", "level", "SI"],  # a level of 100 with a change of 0.1
    "flux": ["constant", "graded", "layers", "rising", "falling", "porous", "p-Laplace", "Kirchhoff"],
    "reaction": ["none", "decay", "uptake", "root", "cutoff", "logistic", "bare t", "valve", "growth", "births", "hot"],
    "flow": ["none", "slow", "fast"],
    "drive": ["wall", "flux", "exchange", "source", "none"],
    "signal": ["constant", "pulse", "log", "wave", "bell"],
    "far side": ["open", "held"],
    "order": ["low", "high", "one", "above one", "by region", "multi-term", "tempered"],
    "times": ["few", "close", "near", "long"],  # two times differ by rounding, or by up to 1e-6
    # A field with no diffusion: it exchanges slowly, or at a rate of 1e9 or more, or the two form a damped wave.
    "partner": ["none", "pores", "traps", "swing"],
    "storage": ["none", "Langmuir", "Freundlich", "thawing"],
    "degree": [1, 2],
    "scheme": ["Adaptive", "L1"],
    # A loop sets a Constant at each step. An own record is a function of the state, and the only record.
    # A stop ends the run at the last requested time, long before its stated end.
    "where": ["solve", "resume", "converge", "loop", "fit", "own record", "stop"],
}
# Each of these takes the place of a plain value, in a share of its draws. The other seeds then keep their problems.
REPLACING = {
    ("where", "fit"): ("solve", 0.1),
    ("where", "own record"): ("solve", 0.2),
    ("times", "near"): ("close", 0.5),
    ("signal", "bell"): ("wave", 0.3),
    ("reaction", "growth"): ("bare t", 0.4),
    ("reaction", "births"): ("logistic", 0.4),
    ("reaction", "hot"): ("cutoff", 0.4),  # Arrhenius's rate, with its pole just below the data
    ("flux", "Kirchhoff"): ("falling", 0.28),
    ("storage", "Freundlich"): ("Langmuir", 0.25),
    ("storage", "thawing"): ("Langmuir", 0.3),
    ("partner", "swing"): ("pores", 0.7),
    ("where", "stop"): ("solve", 0.3),
}
# Two features that are listed together make no problem, or one that the reference cannot state.
APART = [
    ({"body": ["sphere", "stirred"]}, {"far side": ["held"]}),
    (
        {"body": ["stirred"]},
        {"start": ["hump", "step", "random"], "flux": FEATURES["flux"][1:], "flow": ["slow", "fast"], "degree": [2]},
    ),
    (
        {"body": ["stirred"]},
        {"drive": ["wall", "flux"], "order": ["by region"], "storage": FEATURES["storage"][1:], "where": ["loop"]},
    ),
    ({"order": ["above one"]}, {"storage": ["Freundlich", "thawing"], "flux": ["Kirchhoff"], "reaction": ["hot"]}),
    ({"units": ["level"]}, {"flow": ["slow", "fast"], "flux": ["porous"], "storage": ["Freundlich"]}),
    ({"drive": ["none"]}, {"signal": ["pulse", "log", "wave", "bell"], "start": ["empty"]}),
    ({"times": ["long"]}, {"signal": ["log", "wave"], "reaction": ["bare t", "growth"], "scheme": ["L1"]}),
    ({"where": ["converge"]}, {"scheme": ["L1"]}),
    ({"where": ["loop"]}, {"signal": ["constant", "pulse", "bell"], "drive": ["none"], "times": ["long"]}),
    ({"where": ["loop"]}, {"times": ["near"]}),  # each setting is a true jump, whose flux is then read at once
    ({"where": ["fit"]}, {"scheme": ["L1"], "body": ["stirred"]}),
    ({"where": ["own record"]}, {"body": ["stirred"]}),  # its record is always a function
    ({"where": ["stop"]}, {"scheme": ["L1"], "times": ["long"]}),
    (  # it takes u below 0, where these formulas have a pole or no meaning
        {"partner": ["swing"]},
        {"flux": ["falling", "Kirchhoff"], "reaction": ["uptake", "logistic", "births", "hot"]},
    ),
    ({"partner": ["swing"]}, {"storage": ["Langmuir", "Freundlich"], "order": ["above one"]}),
]
# These pairs are hard, so two of them together are too much for the reference. So they meet in turn, not by chance.
HARD = [
    ({"order": ["above one"]}, {"flux": ["rising", "porous", "p-Laplace"], "reaction": ["uptake", "root", "logistic"]}),
    ({"order": ["above one"]}, {"flow": ["slow", "fast"], "start": ["random"]}),
    ({"order": ["above one"]}, {"body": ["well"], "where": ["converge"], "partner": ["traps"], "times": ["long"]}),
    ({"times": ["long"]}, {"signal": ["pulse", "bell"], "reaction": ["valve"], "drive": ["flux", "source"]}),
    ({"where": ["converge"]}, {"times": ["long"], "start": ["random"], "flow": ["fast"], "partner": ["traps"]}),
    ({"body": ["well"]}, {"start": ["random"], "flux": ["graded"]}),
    ({"degree": [2]}, {"flux": ["porous"]}),
]
# These meet in turn too, but seldom, since they take long or are often beyond the reference.
# The features that come second are fixed with them.
RARE = [
    ({"body": "strip", "where": "converge"}, {"flux": "graded", "start": "hump"}),  # a front in 2-D takes minutes
    ({"order": "above one", "storage": "Langmuir"}, {}),
    ({"order": "above one", "flux": "falling"}, {"degree": 1}),  # at degree 2, a jump's ripples can reach the pole
    ({"degree": 2, "flow": "fast"}, {}),
    *(({"body": body, "flow": flow}, {}) for body in ("well", "sphere") for flow in ("slow", "fast")),
    ({"storage": "Freundlich", "times": "long"}, {"degree": 1}),  # at degree 2, false growth can hold the steps back
    ({"flux": "porous", "partner": "swing"}, {"where": "solve"}),  # at α = 1, a change of sign takes steps in each cell
]
_HARD_EVERY, _RARE_EVERY = 8, 101


def _pairs(table):
    listed = lambda side: [(name, value) for name, values in side.items() for value in values]
    return [frozenset(pair) for one, other in table for pair in product(listed(one), listed(other))]


_EXCLUDED, _HARD = set(_pairs(APART)), _pairs(HARD)
_NOT_BY_CHANCE = _EXCLUDED | {*_HARD, *(frozenset(pair.items()) for pair, _ in RARE)}
_PLAIN = 2  # "none" is drawn this many times as often, so that a fault is not always hidden behind another


def _fits(name, value, chosen):
    return not any({(name, value), one} in _NOT_BY_CHANCE for one in chosen.items())


def choose(seed):
    turn, place = divmod(seed, _HARD_EVERY)
    turn += turn // len(_HARD)  # so that a pair does not always get the same spelling
    given = dict(_HARD[turn % len(_HARD)]) if place == _HARD_EVERY - 1 else {}
    turn, place = divmod(seed, _RARE_EVERY)
    pair, others = RARE[turn % len(RARE)]
    chosen = _first_choice(seed, pair | others if place == _RARE_EVERY - 1 else given)
    for (name, value), (plain, share) in REPLACING.items():
        if chosen[name] == plain and _fits(name, value, chosen) and random.Random(f"{value} {seed}").random() < share:
            chosen[name] = value
    return chosen


def _first_choice(seed, given):
    rng = random.Random(seed)
    while True:
        chosen = dict(given)
        for name in (name for name in rng.sample(list(FEATURES), len(FEATURES)) if name not in given):
            fitting = [v for v in FEATURES[name] if (name, v) not in REPLACING and _fits(name, v, chosen)]
            if not fitting:
                break
            chosen[name] = rng.choices(fitting, [_PLAIN if v in ("none", "solve") else 1 for v in fitting])[0]
        else:
            return {name: chosen[name] for name in FEATURES}


def unmet_pairs(seeds):
    every = [(name, value) for name, values in FEATURES.items() for value in values]
    met = {pair for seed in seeds for pair in combinations(choose(seed).items(), 2)}
    return [(a, b) for a, b in combinations(every, 2) if a[0] != b[0] and (a, b) not in met and {a, b} not in _EXCLUDED]
