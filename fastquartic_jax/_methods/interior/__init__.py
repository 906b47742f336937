"""The careful move for limits and other norms: a primal-dual interior-point method."""
