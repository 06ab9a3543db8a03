"""The codes for how an integration ends, and the limits that end it."""

DONE, COLLAPSED, UNDEFINED, EXHAUSTED, STIFF, LIMITED, INVALID, NONSTIFF = range(8)
MAX_STEPS = 1_000_000  # some seconds of compiled steps, after which a solve is taken to be stuck
MAX_SIZE = 1e100  # of a state that has blown up. Its cube is still finite.
