"""The instructions for one traced function, and where they expect their data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Routine:
    """A function of one member's time, state and scalars, and of the weights. `interpreter.py` gives the format.

    The scalars are the parameters, and then those weights that differ from member to member. A frame begins with
    the state.
    """

    forward: np.ndarray  # fills a frame of values
    pull: np.ndarray  # fills a frame of adjoints, from that of the result
    learn: np.ndarray  # adds to the gradient, from both frames
    push: np.ndarray  # fills a cleared frame of tangents, from those of the inputs and the weights
    tables: np.ndarray
    frame: int  # its length
    states: int
    places: np.ndarray  # in a frame, of the time and the scalars
    result: int  # its place in a frame
    results: int
    literals: np.ndarray
    sources: np.ndarray  # of the constants, among the weights followed by the literals
    targets: np.ndarray  # of the gradient's entries, among the same
    personal: np.ndarray  # `(members, k)`: which weights are each member's last scalars
