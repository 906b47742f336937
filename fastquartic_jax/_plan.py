"""What kind of solve this is."""

from typing import Literal, NamedTuple

# Whether a factor is always careful, is so once a quick one has failed, or never is.
Care = Literal["always", "if needed", "never"]


class Plan(NamedTuple):
    """`_driver/plan.py` decides it once, from the problem's structure and the options.

    The defaults suit a matrix that the solver surveys for its own ends.
    """

    care: Care = "if needed"
    is_quartic: bool = True  # with no limits, so that the careful method is the paper's
    has_limits: bool = False  # bounds or inequalities, which any equalities then join
    has_bounds: bool = False
    may_grow: bool = False  # bounds are the only limits, so a partial factor may do
    is_restricted: bool = False  # to a basis, as by equalities
    is_wide: bool = False  # A is reduced to its row space
    linear_solver: str = "auto"  # a d×d factor; or for a sparse A, "cg" or "direct"
    may_sample: bool = False  # a quick factor takes only some rows of a tall A
    is_compact: bool = False  # A is small and every factor careful, so shortcuts are not compiled

    @property
    def may_be_quick(self) -> bool:
        return self.care != "always"

    @property
    def may_be_careful(self) -> bool:
        return self.care != "never"

    @property
    def pivots_on_bounds(self) -> bool:
        return self.has_bounds and self.may_be_quick
