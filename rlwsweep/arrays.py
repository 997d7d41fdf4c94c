"""Names for the array types that pass between modules."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


def ratio(top: Real, bottom: Real, otherwise: float = 0.0) -> Real:
    """top / bottom, with a stand-in where the bottom is zero, as it is for a state at rest."""
    quotient = np.full(np.shape(top), otherwise, np.float64)
    np.divide(top, bottom, out=quotient, where=bottom != 0)
    return quotient
