"""Finds a switch in torch code whose time has a gradient, such as `t > onset`. Autograd misses its motion."""

import contextlib
import warnings
from collections.abc import Callable, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .trace import Argument, tensors_in

_STEPS = {"gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal"}
_STEPS |= {"sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc", "searchsorted", "bucketize"}


def _leaves(tensors: Sequence[Tensor]) -> set[int]:
    """The identities of all tensors that require a gradient and that these depend on."""
    found, nodes, seen = (
        {id(x) for x in tensors if x.is_leaf and x.requires_grad},
        [x.grad_fn for x in tensors],
        set(),
    )
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            found |= {id(node.variable)} if hasattr(node, "variable") else set()
            nodes += [earlier for earlier, _ in node.next_functions]
    return found


class _Finder(TorchFunctionMode):
    def __init__(self, t: Tensor, state: Tensor) -> None:
        super().__init__()
        self.t, self.state, self.found = t, state, False

    def __torch_function__(
        self,
        function: Callable[..., Argument],
        types: object,
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        if getattr(function, "__name__", "").strip("_") in _STEPS:
            leaves = _leaves(list(tensors_in(args)))
            # With the state in it, this is most likely an activation, which has no jump.
            self.found |= {id(self.t)} < leaves and id(self.state) not in leaves
        return function(*args, **(kwargs or {}))


def has_moving_switch(
    function: Callable[..., Tensor], t: Tensor, state: Tensor, mu: Sequence[Tensor]
) -> bool:
    """Of `function(t, state, *mu)`, where `mu` and what the code captures require their own gradients."""
    t, state = (x.detach().requires_grad_() for x in (t, state))
    with _Finder(t, state) as finder, contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function(t.clone(), state.clone(), *(value.clone() for value in mu))
    return finder.found
