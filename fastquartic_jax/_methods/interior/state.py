"""What the interior-point method carries from turn to turn."""

from typing import NamedTuple

from jax import Array

from .central_path import Path, Sizes
from .goals import Goals
from .incumbent import Incumbent
from .landing import Finish
from .limit_duals import Probe

MAX_TURNS = 300
_PATIENCE = 12  # finishing turns that lower neither f nor the dual residual


class Start(NamedTuple):
    is_done: Array
    has_ray: Array  # f falls for ever, so all that is left to find is a feasible point
    negligible: Array  # a gap that will do where f's terms all vanish


class Progress(NamedTuple):
    expected: Array  # the gap, over f
    energy: Array  # of the dual residual, at the last verdict outside a probe
    is_stalling: Array  # the last step did little for that
    steps: Array
    turns: Array
    idle_turns: Array

    @property
    def is_lost(self) -> Array:
        return (self.idle_turns >= _PATIENCE) | (self.turns >= MAX_TURNS)


class State(NamedTuple):
    start: Start
    path: Path
    finish: Finish
    probe: Probe
    sizes: Sizes  # these two belong to the present point
    goals: Goals
    progress: Progress
    best: Incumbent

    @property
    def mu(self) -> Array:
        return self.path.mu * self.sizes.unit
