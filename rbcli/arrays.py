"""The array types in signatures, whose shapes the docstrings give, and the arrays' memory."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_matrix; naming the class would import SciPy


def keep_freed_memory() -> None:
    """Spare each batch the page faults of fresh arrays, which can take as long as its arithmetic.

    glibc returns freed blocks to the system unless they are smaller than the largest that it has
    seen freed, up to 32 MB. This block is never touched, so it costs nothing.
    """
    np.empty(30_000_000, np.uint8)
