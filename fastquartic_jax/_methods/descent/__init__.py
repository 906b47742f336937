"""The quick move: preconditioned descent, with block pivoting where there are limits."""
