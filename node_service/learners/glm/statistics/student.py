"""Student's t distribution. No degrees of freedom means the normal one.

SciPy has this, but its import would add a fifth of a second to every fit.
"""

import math
from statistics import NormalDist

CONFIDENCE = 0.95
_MOST_TERMS = 10_000
_MOST_NEWTON_STEPS = 50
# Past this the normal distribution is nearer than differences of log-gamma can come.
_LARGEST_DEGREES = 1e8


def p_value(statistic: float, degrees: float | None) -> float:
    """The chance of a value at least this far from zero."""
    if degrees is None or degrees > _LARGEST_DEGREES:
        return math.erfc(abs(statistic) / math.sqrt(2))
    ratio = statistic * statistic / degrees
    if ratio in (0, math.inf):
        return float(ratio == 0)
    # It is the regularised incomplete beta function I_x(a, 1/2), at x = 1 / (1 + ratio).
    a = degrees / 2
    front = math.exp(-(a + 0.5) * math.log1p(ratio) + math.log(ratio) / 2 - _log_beta(a))
    x = 1 / (1 + ratio)
    if x < (a + 1) / (a + 2.5):
        return front / a * _continued_fraction(a, 0.5, x)
    return 1 - 2 * front * _continued_fraction(0.5, a, ratio * x)


def critical_value(degrees: float | None) -> float:
    """How many standard errors a 95% interval reaches each way."""
    value = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
    if degrees is None or degrees > _LARGEST_DEGREES:
        return value
    # The tail is convex and the normal's value is too small, so no step overshoots.
    for _ in range(_MOST_NEWTON_STEPS):
        log_density = -(degrees + 1) / 2 * math.log1p(value**2 / degrees) - _log_beta(degrees / 2)
        density = math.exp(log_density) / math.sqrt(degrees)
        step = (p_value(value, degrees) - (1 - CONFIDENCE)) / (2 * density)
        value += step
        if step < 1e-10 * value:
            break
    return value


def _log_beta(a: float) -> float:
    """Of B(a, 1/2)."""
    return math.lgamma(a) + math.lgamma(0.5) - math.lgamma(a + 0.5)


def _continued_fraction(a: float, b: float, x: float) -> float:
    """1 / (1 + d_1 / (1 + d_2 / ...)) for the incomplete beta function, by Lentz's method."""
    value = 1.0
    numerators_ratio = 1.0
    denominators_ratio = 0.0
    for term in range(1, _MOST_TERMS):
        m = term // 2
        rise = -(a + m) * (a + b + m) if term % 2 else m * (b - m)
        d = rise * x / ((a + term - 1) * (a + term))
        numerators_ratio = 1 + d / numerators_ratio
        denominators_ratio = 1 / (1 + d * denominators_ratio)
        change = numerators_ratio * denominators_ratio
        value *= change
        if term % 2 and abs(change - 1) < 1e-15:
            break
    return 1 / value
