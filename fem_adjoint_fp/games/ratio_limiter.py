"""The difference b - a of two densities, limited so that it vanishes with either of them.

It is (b - a) 4ab / ((a + b)² + floor²), which is within O(h³) of b - a where the density is
resolved. Unlike a flux corrector it is smooth, so Newton's method can solve with it. Densities
below `floor` get no correction, which keeps their equations linear. The factor is the
limiter of van Leer (1974), for two densities in place of two slopes.
"""

import numpy as np


def share(a: np.ndarray, b: np.ndarray, floor: float) -> np.ndarray:
    """The limited difference over b - a: between 0 and 1."""
    a, b = np.maximum(a, 0.0), np.maximum(b, 0.0)
    return 4 * a * b / ((a + b) ** 2 + floor**2)


def relative_difference(a: np.ndarray, b: np.ndarray, floor: float) -> np.ndarray:
    """The limited difference over a: between -1/2 and 4."""
    return 4 * b * (b - a) / ((a + b) ** 2 + floor**2)


def slope(a: np.ndarray, b: np.ndarray, floor: float) -> np.ndarray:
    """The derivative of the limited difference in b. That in a is -slope(b, a)."""
    size = (a + b) ** 2 + floor**2
    return 4 * a * (2 * b - a - 2 * b * (b - a) * (a + b) / size) / size
