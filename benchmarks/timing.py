"""What every benchmark shares. Import it first: it sets one thread for each rank."""

import os
import time
from collections.abc import Callable
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

ROUNDS = 3


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of some runs in seconds, and what the work returns."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        best = min(best, time.perf_counter() - start)
    return best, answer


def in_turns(*runs: Callable[[], tuple[float, Any]]) -> list[tuple[float, Any]]:
    """The quickest outcome of each run, which gives its seconds first. They take turns, since a machine drifts."""
    rounds = [[run() for run in runs] for _ in range(ROUNDS)]
    return [min(outcomes, key=lambda outcome: outcome[0]) for outcomes in zip(*rounds, strict=True)]


def report(work: str, ratio: float, target: float, detail: str, at_most: bool = False) -> None:
    """One line of the table."""
    verdict = "met" if (ratio <= target if at_most else ratio >= target) else "MISSED"
    print(f"{work}: {ratio:.3g}x ({'at most' if at_most else 'at least'} {target:g}x: {verdict}). {detail}", flush=True)


def sine(x: Any, dim: int = 2) -> Any:
    """The paper's initial data."""
    import numpy as np

    return np.prod(np.sin(np.pi * x[:dim]), axis=0)
