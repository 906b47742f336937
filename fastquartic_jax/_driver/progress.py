"""The progress bar, drawn on the host: digits of the gap gained, out of those needed."""

import math
from typing import Any

import numpy as np

from .._solution import Solution


class _Display:
    def __init__(self) -> None:
        self.bar: Any = None
        self.first_excess = math.inf

    def __call__(self, steps: Any, excess: Any, done: Any) -> None:
        from tqdm.auto import tqdm

        excess = float(np.asarray(excess))
        if self.bar is None:
            if done:
                return  # another member of the batch has closed it
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self.bar = tqdm(desc="fastquartic", total=1, bar_format=layout)
            self.first_excess = math.inf
        if not math.isfinite(self.first_excess):
            self.first_excess = excess
        if 1 < excess <= self.first_excess < math.inf:
            self.bar.n = max(self.bar.n, 1 - math.log(excess) / math.log(self.first_excess))
        elif excess <= 1:
            self.bar.n = 1
        self.bar.set_postfix_str(f"{int(steps)} steps")
        if done:
            self.bar.close()
            self.bar = None


show_progress = _Display()


def show_outcome(solution: Solution) -> None:
    """The bar's last state alone, for a solve that could not call the host."""
    steps = np.asarray(solution.stats.tensor_steps) + np.asarray(solution.stats.descent_steps)
    excess, display = 0 if np.asarray(solution.converged).all() else math.inf, _Display()
    for done in (False, True):
        display(steps.max(), excess, done)
