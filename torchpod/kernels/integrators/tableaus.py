"""Coefficients of the Radau IIA method with five stages: order 9, L-stable and stiffly accurate.

A step solves Z_i = h sum_j A_ij f(t + c_j h, y + Z_j), and the collocation polynomial through the Z_i gives
the output between steps. See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

import numpy as np
from numpy.polynomial import Legendre

STAGES = 5
NODES = np.sort((Legendre.basis(STAGES, [0, 1]) - Legendre.basis(STAGES - 1, [0, 1])).roots().real)
NODES[-1] = 1.0

_POWERS = np.arange(1, STAGES + 1)
# The polynomial is y + theta**_POWERS @ DENSE @ Z.
DENSE = np.linalg.inv(NODES[:, None] ** _POWERS)
INVERSE = (_POWERS * NODES[:, None] ** (_POWERS - 1)) @ DENSE  # of A

# In the eigenvectors of A, Newton's system falls into one real and two complex ones of the size of y.
_values, _vectors = np.linalg.eig(INVERSE)
_kept = np.argsort(_values.imag)[STAGES // 2 :]
SHIFTS = _values[_kept]
SPLIT = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
JOIN = np.ascontiguousarray(_vectors[:, _kept] * [1, 2, 2])

# The error is estimated from the polynomial's defect: at the start of the step, as is usual, and inside it,
# since a stiff step can end well and yet interpolate badly.
CHECKS = np.array([0.0, 0.43])
CHECK_VALUES = (CHECKS[:, None] ** _POWERS) @ DENSE
CHECK_SLOPES = (_POWERS * CHECKS[:, None] ** (_POWERS - 1)) @ DENSE
