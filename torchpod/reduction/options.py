"""The arguments of `reduce`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..arguments import as_count, as_positive
from ..errors import check_choice

ParameterScale = float | Mapping[str, float] | Sequence[float]

DEFAULT_TOLERANCE = 1e-5  # relative, when neither modes nor tol is given


@dataclass(frozen=True)
class Options:
    modes: int | None = None
    tol: float | None = None
    product: str = "H1"
    snapshots: str | None = None  # None leaves the choice to `reduce`
    nonlinearity: str = "deim-quadrature"
    points: int | None = None
    parameter_scale: ParameterScale = 1.0
    estimate: bool = False

    def __post_init__(self) -> None:
        check_choice("product", self.product, ("H1", "L2"))
        if self.snapshots is not None:
            check_choice("snapshots", self.snapshots, ("balanced", "dq", "standard"))
        check_choice("nonlinearity", self.nonlinearity, ("deim-quadrature", "deim", "tensor", "full"))
        if not isinstance(self.estimate, bool):
            raise TypeError(f"estimate={self.estimate!r:.60} must be True or False.")
        for name, convert in (("modes", as_count), ("points", as_count), ("tol", as_positive)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, convert(getattr(self, name), name))

    @property
    def balanced(self) -> bool:
        return self.snapshots == "balanced"

    @property
    def quotients(self) -> bool:
        """Whether the model, or the first that is tried, comes from difference quotients."""
        return self.snapshots in (None, "dq")

    @property
    def sized(self) -> bool:
        """Whether the user has set the size of the basis."""
        return self.modes is not None or self.tol is not None
