"""Matrix products on SciPy's BLAS, for code that also factorises with SciPy's LAPACK.

NumPy has a BLAS of its own. Called in turn, the two libraries' idle threads spin against each
other, and both take several times as long.
"""

import numpy as np

from polars_cred.numerics.arrays import Array


def matmul(left: Array, right: Array) -> Array:
    """left @ right, of which the second may be a vector."""
    from scipy.linalg.blas import dgemm

    if right.ndim == 1:
        return np.asarray(np.einsum("ij,j->i", left, right))
    if not (left.size and right.size):
        return np.zeros((len(left), right.shape[1]))
    # BLAS reads by columns, so it is asked for the transpose. Neither matrix is then copied.
    (a, turn_a), (b, turn_b) = (
        (each, True) if each.flags.f_contiguous else (each.T, False) for each in (right, left)
    )
    return np.asarray(dgemm(1.0, a, b, trans_a=turn_a, trans_b=turn_b).T)
