"""What the driver asks of a method: row weights for the factor, and a move."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._backend.control import count
from .._certify.bound import hessian_weights
from .._certify.candidate import Candidate
from .._certify.verdict import Verdict
from .._linalg.normal import NormalSolver
from .._model.objective import Objective
from .._numerics import roundoff
from .._options import Limits, Settings
from .._solution import History, Stats
from .._status import Status


class Iterate(NamedTuple):
    """The part of a solve that the driver may read."""

    candidate: Candidate
    wants_factor: Array  # in the next turn
    wants_verdict: Array
    stats: Stats
    history: History | None
    # The largest Σ loss(A x − b) between verdicts, where steps may climb. Rounding from up there
    # stays in a gradient that is only updated.
    peak: Array | None = None

    def highest(self, of_verdicts: Array) -> Array:
        return of_verdicts if self.peak is None else jnp.maximum(self.peak, of_verdicts)

    def with_candidate(self, **changes: Any) -> "Iterate":
        return self._replace(candidate=self.candidate._replace(**changes))

    def counting(self, **work: Array) -> "Iterate":
        totals = vars(self.stats)
        more = {name: totals[name] + count(amount) for name, amount in work.items()}
        return self._replace(stats=Stats(**{**totals, **more}))


class Outlook(NamedTuple):
    """The first three set the floor under a Hessian's row weights."""

    decrease: Array  # that f has left, at a guess
    scale: Array
    condition: Array
    expected_gap: Array  # of the next verdict


class Method(eqx.Module):
    """It never factors or evaluates exactly: it asks for the next turn's factor or verdict.

    Nobody else reads its state. Under `vmap` a member that has ended goes round too, with `active`
    false. It must then ask for no work, and keep its iterate.
    """

    objective: Objective
    solver: NormalSolver
    condition: Array  # of the first factor
    limits: Limits
    settings: Settings = eqx.field(static=True)
    observe: Callable[[Iterate], Iterate] = eqx.field(static=True)  # records a point in passing

    linearises: ClassVar[bool] = False

    @property
    def trusts_signs(self) -> Array:
        """Where A alone is near the dtype's limit, a failed factor says nothing about convexity."""
        return self.condition * roundoff(self.condition.dtype) ** 0.5 < 1

    @abc.abstractmethod
    def init(self, iterate: Iterate, verdict: Verdict) -> Any: ...

    def linearise(self, state: Any, iterate: Iterate) -> tuple[Any, Iterate]:
        """A careful method may complete its candidate before each factor."""
        return state, iterate

    def solver_for(self, candidate: Candidate) -> NormalSolver:
        """With the weights of the candidate's limits."""
        return self.solver

    def finish(self, state: Any, iterate: Iterate, verdict: Verdict) -> tuple[Iterate, Verdict]:
        """A careful method may answer with an earlier point."""
        return iterate, verdict

    @abc.abstractmethod
    def outlook(self, state: Any, iterate: Iterate, verdict: Verdict) -> Outlook:
        """At the point for which it asked for a factor."""

    def row_weights(self, state: Any, candidate: Candidate, outlook: Outlook) -> Array:
        """For that factor."""
        objective = self.objective.at_level(candidate.level)
        return hessian_weights(objective, candidate.point, *outlook[:3])

    @abc.abstractmethod
    def move(
        self, state: Any, iterate: Iterate, verdict: Verdict, active: Array
    ) -> tuple[Any, Iterate]:
        """A quick method moves in every turn, and a careful one after each verdict."""

    @abc.abstractmethod
    def terminate(
        self, state: Any, iterate: Iterate, verdict: Verdict
    ) -> tuple[Any, Iterate, Status]:
        """After a verdict: how the solve ends, or `RUNNING`. `NEEDS_FALLBACK` hands it over."""
