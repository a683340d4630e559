"""Names for the array types in signatures. Docstrings give the shapes."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_matrix; naming the class would import SciPy
