"""NumPy's array types, for the steps that are not expressions."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
# With more than one axis.
Array = NDArray[np.float64]
Index = NDArray[np.intp]
# An `Index` in a smaller type.
Codes = NDArray[np.signedinteger]
Mask = NDArray[np.bool_]
