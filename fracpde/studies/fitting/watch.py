"""The progress line of a fit, and Ctrl-C."""

import signal
import threading
import time
from contextlib import ExitStack
from typing import Self

from ...io.progress import is_watched, show_line
from ...launcher import world_rank
from .trials import Evaluation, Evaluations

_PAUSE = 0.2  # seconds between progress lines


class FitProgress(ExitStack):
    """Puts Ctrl-C off until the present solve is done, so that all ranks stop together."""

    def __init__(self, trials: Evaluations, progress: bool) -> None:
        super().__init__()
        self._trials, self._interrupted = trials, False
        self._shown = progress and world_rank() == 0 and is_watched()
        self._due = time.monotonic() + _PAUSE

    def __enter__(self) -> Self:
        in_charge = threading.current_thread() is threading.main_thread()
        if in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._interrupt))
        if self._shown:
            self.callback(show_line, "")
        return self

    def _interrupt(self, *details: object) -> None:
        if self._interrupted and self._trials.comm.size == 1:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._interrupted = True

    def after_solve(self, best: Evaluation) -> None:
        trials = self._trials
        if trials.comm.allreduce(self._interrupted):
            raise KeyboardInterrupt
        if self._shown and time.monotonic() >= self._due:
            self._due = time.monotonic() + _PAUSE
            values = ", ".join(f"{name} = {value:.5g}" for name, value in zip(trials.names, best.values, strict=True))
            show_line(f"solve {trials.solves}: RMSE {trials.rmse(best):.4g} at {values}")
