"""The distinct products of d entries of a vector, which is all that a symmetric tensor needs.

They are ordered by their greatest index first, so those of a shorter vector come before all others. That makes
truncation a slice, and those that end in index k a multiple of the first few of one degree less.
"""

import math

import numpy as np


def count(size: int, degree: int) -> int:
    return math.comb(size + degree - 1, degree)


def recursion(size: int, degree: int) -> np.ndarray:
    """`(2, monomials)`: each is a monomial of one degree less, times an entry."""
    lengths = [count(k + 1, degree - 1) for k in range(size)]
    return np.stack([np.concatenate([np.arange(n) for n in lengths]), np.repeat(np.arange(size), lengths)])


def indices(size: int, degree: int) -> np.ndarray:
    """`(monomials, degree)`: the entries that each multiplies, ascending."""
    if degree == 0:
        return np.empty((1, 0), dtype=np.int64)
    earlier, last = recursion(size, degree)
    return np.column_stack([indices(size, degree - 1)[earlier], last])


def products(size: int, left: int, right: int) -> np.ndarray:
    """The position of the product of each monomial of degree `left` with each of degree `right`."""
    a, b = indices(size, left), indices(size, right)
    both = np.sort(np.hstack([np.repeat(a, len(b), axis=0), np.tile(b, (len(a), 1))]), axis=1)
    before = np.array([[count(k, d + 1) for k in range(size)] for d in range(left + right)], dtype=np.int64)
    return before[np.arange(left + right), both].sum(axis=1)
