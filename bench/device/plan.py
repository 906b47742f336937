"""What the report measures, the most valuable first."""

from typing import NamedTuple


class Case(NamedTuple):
    title: str
    problem: str  # a function of problems.py
    dtype: str = "float32"

    @property
    def key(self) -> str:
        return f"{self.problem} {self.dtype}"


Job = tuple[Case, ...]  # one process; its cases share a compiled program

# These are only checked, so several processes may run at once.
CHECKED: list[Job] = [
    (Case("Stack loss", "stackloss"),),
    (Case("Repeated values, 48 draws", "repeated_values"),),
    (Case("Very many targets", "very_many_targets"),),
    (Case("Longley", "longley", "float64"),),
    (Case("Longley", "longley"),),
    (Case("Stack loss, p = 1", "stackloss_median"),),
]
TIMED: list[Job] = [
    (
        Case("Large members", "large_members"),
        Case("Large members, one singular", "large_members_one_singular"),
    ),
    (Case("Tall", "tall"),),
    (Case("Batch", "batch"),),
    (Case("Many targets", "targets"),),
    (Case("x ≥ 0", "nonnegative"),),
    (Case("p = 1", "median"),),
    (Case("Sparse", "sparse"),),
    (Case("Gradient", "gradient"),),
]
