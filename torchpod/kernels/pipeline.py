"""A shorter way through Numba's compiler, which halves its time. It rests on Numba's internals.

Numba would optimise every function and make machine code of it, and then do both again inside each caller. Here a
function that only compiled code calls stays as LLVM's IR until it has joined a kernel. `caching.py` imports this
module only for the versions of Numba that it is known to fit.
"""

import copy
import dis
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

# They inline closures and fuse expressions of whole arrays, neither of which a kernel has.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites")
_PLAIN_TYPES = (types.Number, types.Boolean, types.CPointer)
_SIGNATURES: dict[tuple[Any, ...], Any] = {}


class _KernelCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """This first round matters only for the counting of references, which would hinder the second."""
        if any(function.name == "NRT_decref" for function in module.functions):
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal  # so that LLVM may drop it, or change its arguments
        super()._optimize_final_module()


class _PartCode(_KernelCode):
    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)  # there is no machine code to hold one

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LoopCode(_PartCode):
    """A copy of a loop would be vectorised and unrolled in each caller, which takes long and gains nothing."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks:
                function.attributes.add("noinline")
        super().add_ir_module(module)


def _remembering(context: Any) -> Any:
    """A typing context that resolves an operation on numbers once, where Numba would try all of NumPy's each time."""

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        if (
            keywords
            or type(function) is not types.Function
            or not all(isinstance(a, _PLAIN_TYPES) for a in args)
        ):
            return context.resolve_function_type(function, args, keywords)
        if (key := (function, *args)) not in _SIGNATURES:
            _SIGNATURES[key] = context.resolve_function_type(function, args, keywords)
        return _SIGNATURES[key]

    own = copy.copy(context)
    own.resolve_function_type = resolve
    return own


class Kernel(Compiler):
    """The pipeline of a function that is called from Python, or by its address."""

    def library_class(self) -> type[JITCodeLibrary]:
        return _KernelCode

    def define_pipelines(self) -> Any:
        state = self.state
        state.typingctx = _remembering(state.typingctx)
        state.library = self.library_class()(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        managers = super().define_pipelines()
        for manager in managers:
            manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _IDLE_PASSES]
        return managers


class Part(Kernel):
    """That of a function which becomes part of the kernels that call it."""

    def library_class(self) -> type[JITCodeLibrary]:
        steps = dis.get_instructions(self.state.func_id.func)
        has_loop = any(step.opcode in dis.hasjrel and step.argval < step.offset for step in steps)
        return _LoopCode if has_loop else _PartCode


class Dispatcher(CPUDispatcher):
    """Numba's own compiles a function again for each constant that it is given, and for each guess at a counter."""

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), keywords)
