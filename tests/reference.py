"""Answers that owe nothing to the solver: Newton's method in mpmath, or in long doubles."""

import numpy as np
import scipy.linalg

try:
    from mpmath import mp, sqrt
    from mpmath import mpf as Long

    mp.dps = 80
except ModuleNotFoundError:
    from long_decimals import Long, sqrt

exact = np.vectorize(lambda entry: Long(float(entry)), otypes=[object])


class Reference:
    """`c'x + x'Gx + T[x,x,x] + Σ w (Ax − b)⁴ + Σ ridge x²` on the data exactly as stored."""

    precision = 1e-30  # of the optimum

    def __init__(self, A, b, c=None, weights=None, ridge=0.0, G=None, T=None):
        n, d = np.shape(A)
        self.A, self.b = exact(A), exact(b)
        self.c = exact(np.zeros(d) if c is None else c)
        self.w = exact(np.broadcast_to(1.0 if weights is None else weights, n))
        self.G = np.diag(exact(np.broadcast_to(ridge, d)))
        if G is not None:
            self.G = self.G + (exact(G) + exact(G).T) / 2
        self.T = None
        if T is not None:
            orders = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
            self.T = sum(exact(T).transpose(order) for order in orders) / 6

    @classmethod
    def quartic(cls, A, c=None, G=None, T=None):
        reference = cls(A, np.zeros(len(A)), c, G=G, T=T)
        reference.w = reference.w / 24
        return reference

    def value(self, x):
        x = np.asarray(x)
        x = x if x.dtype == object else exact(x)
        value = self.w @ (self.A @ x - self.b) ** 4 + self.c @ x + x @ self.G @ x
        return value if self.T is None else value + self.T @ x @ x @ x

    def minimum(self, start=None, columns=None, equality=None):
        """Only `columns` are free: they must span the rest. Returns x and the value."""
        d = len(self.c)
        x = exact(np.zeros(d) if start is None else np.asarray(start))
        basis = exact(np.eye(d)[:, slice(None) if columns is None else columns])
        if equality is not None:
            C, e = exact(equality[0]), exact(equality[1])
            x = x - C.T @ _solve(C @ C.T, C @ x - e)
            basis = _null_space(C)
        A = self.A @ basis
        metric = (A.T * np.vectorize(sqrt)(self.w)) @ A
        for _ in range(400):
            e = self.A @ x - self.b
            gradient, hessian = self.c + 2 * self.G @ x, 2 * self.G
            if self.T is not None:
                gradient, hessian = gradient + 3 * self.T @ x @ x, hessian + 6 * self.T @ x
            gradient = basis.T @ gradient + A.T @ (4 * self.w * e**3)
            hessian = basis.T @ hessian @ basis + (A.T * (12 * self.w * e**2)) @ A
            size = self.w @ e**4 + abs(self.c @ x) + abs(x @ self.G @ x)
            if size <= Long(10) ** -100 * (self.w @ self.b**4) and not any(self.c):
                return x, Long(0)
            step = _solve(hessian + metric * (sqrt(size) or 1) * Long(10) ** -25, gradient)
            if gradient @ step <= size * Long(10) ** -32:
                return x, self.value(x)
            x = self._line_search(x, basis @ step)
        raise AssertionError("the reference did not converge")

    def _line_search(self, x, step):
        start = self.value(x)
        if self.value(x - 3 * step) < min(start, self.value(x - step)):
            return x - 3 * step  # the exact step on a pure fourth power
        while self.value(x - step) > start:
            step = step / 4
        return x - step


class LongDoubleReference:
    """The regression alone, for problems too large for mpmath.

    Values and gradients are long doubles. The Hessian only steers, so float64 serves for it.
    """

    precision = 64 * np.finfo(np.longdouble).eps

    def __init__(self, A, b, c, weights, ridge):
        parts = A, b, c, weights, np.diag(np.broadcast_to(ridge, len(c)))
        self.A, self.b, self.c, self.w, self.G = (np.asarray(p, np.longdouble) for p in parts)

    def value(self, x):
        squares = np.square(self.A @ x - self.b)
        return np.sum(self.w * squares * squares) + self.c @ x + x @ self.G @ x

    def minimum(self, start, columns=None, equality=None):
        assert equality is None
        x, free = np.array(start, np.longdouble), slice(None) if columns is None else columns
        A, ridge = np.ascontiguousarray(self.A[:, free].T), np.diag(self.G)[free]
        for _ in range(200):
            e, value = self.A @ x - self.b, self.value(x)
            slopes = self.w * e * e * e
            gradient = np.sum(A * (4 * slopes), axis=1) + self.c[free] + 2 * ridge * x[free]
            size = slopes @ e + abs(self.c @ x) + x @ self.G @ x
            curvature = 12 * self.w * e * e + 1e-14 * np.sqrt(self.w * size / len(e))
            rows = np.r_[(A * np.sqrt(curvature)).T, np.diag(np.sqrt(2 * ridge))]
            root = np.linalg.qr(rows.astype(float), mode="r")
            step = np.zeros_like(x)
            step[free] = scipy.linalg.cho_solve((root, False), gradient.astype(float))
            if gradient @ step[free] <= 1e-16 * size:
                return x, value
            while self._rise(x, e, step) > self.precision * size:
                step /= 4
            x -= step
        raise AssertionError("the reference did not converge")

    def _rise(self, x, e, step):
        """From x's own residual, as the rounding of a new one can hide the last steps' gain."""
        move = self.A @ step
        after = e - move
        of_rows = self.w @ (move * (after + e) * (after * after + e * e))
        return -(of_rows + self.c @ step + step @ self.G @ (2 * x - step))


def _solve(matrix, rhs):
    """By Gauss–Jordan elimination, which needs no pivoting, as the matrix is positive definite."""
    rows = np.c_[matrix, rhs]
    for k in range(len(rows)):
        pivot = rows[k] / rows[k, k]
        rows = rows - rows[:, k, None] * pivot
        rows[k] = pivot
    return rows[:, -1]


def _null_space(C):
    """Orthonormal columns, by Householder's reflections. C's rows must be independent."""
    rows = np.r_[C, exact(np.eye(C.shape[1]))]
    for k in range(len(C)):
        normal = rows[k, k:].copy()
        normal[0] += sqrt(normal @ normal) * (1 if normal[0] >= 0 else -1)
        rows[:, k:] -= (rows[:, k:] @ normal)[:, None] * (normal * 2 / (normal @ normal))
    return rows[len(C) :, len(C) :]
