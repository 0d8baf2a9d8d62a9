"""How small kernels that call each other are compiled.

Numba's cache does not notice an edit to a kernel that is called from another file: delete the
caller's `__pycache__` after one.
"""

import numpy as np
from numba import njit

# Unsigned, because numba tests every signed index for counting from the end.
INDEX = np.uint32

# For code that allocates nothing. Counting references to its arrays would dominate the time.
kernel = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)
