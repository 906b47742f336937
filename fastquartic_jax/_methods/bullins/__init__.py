"""The paper's method: ApproxAuxMin, RhoSearch and FastQuartic are its Algorithms 1, 2 and 3."""
