"""Results as SciPy matrices."""

from typing import Any

from kmlsh._base.arrays import Doubles, Longs


def csr_from_rows(offsets: Longs, columns: Longs, distances: Doubles, n_columns: int) -> Any:
    """Keeps each row's order and its zeros, as scikit-learn's precomputed graphs require."""
    from scipy.sparse import csr_matrix

    # A copy, because SciPy sorts a matrix's arrays in place whenever it needs to.
    return csr_matrix((distances, columns, offsets), (len(offsets) - 1, n_columns), copy=True)
