"""Numbers of 80 digits from the standard library, for reference.py where mpmath is missing."""

import decimal

import numpy as np

_DIGITS = decimal.Context(prec=80, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])


def _operator(function, reflected=False):
    def method(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = self.digits, Long(other).digits
        result = function(*(pair[::-1] if reflected else pair))
        return Long(result) if isinstance(result, decimal.Decimal) else result

    return method


def _comparison(*signs):
    return _operator(lambda a, b: float(_DIGITS.compare(a, b)) in signs)


class Long:
    """Unlike a Decimal, it mixes with Python's and NumPy's numbers."""

    def __init__(self, number):
        if isinstance(number, Long):
            number = number.digits
        self.digits = decimal.Decimal(
            number if isinstance(number, decimal.Decimal | int) else float(number)
        )

    __add__ = __radd__ = _operator(_DIGITS.add)
    __mul__ = __rmul__ = _operator(_DIGITS.multiply)
    __sub__, __rsub__ = _operator(_DIGITS.subtract), _operator(_DIGITS.subtract, True)
    __truediv__, __rtruediv__ = _operator(_DIGITS.divide), _operator(_DIGITS.divide, True)
    __pow__ = _operator(_DIGITS.power)
    __lt__, __le__, __eq__ = _comparison(-1), _comparison(-1, 0), _comparison(0)
    __gt__, __ge__ = _comparison(1), _comparison(1, 0)

    def __neg__(self):
        return Long(self.digits.copy_negate())

    def __abs__(self):
        return Long(self.digits.copy_abs())

    def __bool__(self):
        return bool(self.digits)

    def __float__(self):
        return float(self.digits)

    def __repr__(self):
        return f"{self.digits:.20g}"


def sqrt(number):
    return Long(_DIGITS.sqrt(Long(number).digits))
