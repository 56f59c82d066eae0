"""Compile kernels with less work than Numba does by default.

Numba optimises every function three times and turns it into machine code, and then
does all that again in each function that calls it. Here a helper is only translated to
LLVM's language, and a kernel is optimised once, with its helpers. Kernels allocate
nothing, so they also do without Numba's runtime and its reference counts.

That needs parts of Numba that are not public. Only this module and ``cache`` import
them, and ``jit`` loads the two only on the versions of Numba in its ``TESTED_NUMBA``.
"""

from __future__ import annotations

import functools
import gc
from collections import Counter
from collections.abc import Callable
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import compiler, ir, lowering
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.extending import lower_builtin, type_callable

from xspin.compiler import cache
from xspin.compiler.target import CHECK_BOUNDS

_WRAPPER = "_ZN7cpython"
"""Starts the name of the code that unpacks Python's arguments for a kernel. That code
is long, and runs once for each call, so it is not worth optimising."""

_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "NopythonRewrites",
    "IRLegalization",
    "AnnotateTypes",
}
"""Numba's passes for what no kernel has: ``with``, nested functions, comprehensions,
loops over mixed tuples, expressions of whole arrays, and memory to release."""


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Keeps arguments and other early constants out of memory.

    Numba gives a variable a place on the stack if two blocks of code use it. An
    array is a record of seven fields, which LLVM then has to take apart at each use.
    """

    def _find_singly_assigned_variable(self) -> None:
        super()._find_singly_assigned_variable()
        assignments = Counter(
            statement.target.name
            for block in self.blocks.values()
            for statement in block.find_insts(ir.Assign)
        )
        for statement in self.blocks[self.firstblk].find_insts(ir.Assign):
            if assignments[statement.target.name] == 1:
                self._singly_assigned_vars.add(statement.target.name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "xspin_lowering"
    lowering_class = _Lower


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's usual passes, less those that kernels have no use for."""

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if kind is NativeLowering else kind, description)
            for kind, description in manager.passes
            if kind.__name__ not in _UNUSED_PASSES
        ]
        manager.finalize()
        return [manager]


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised in one pass, after its helpers have been linked in."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name.startswith(_WRAPPER)):
                # LLVM may then drop the arguments that a function does not use.
                function.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        options.loop_interleaving = options.slp_vectorization = False
        # Tuned for a recent processor, LLVM would unroll most loops eight times over.
        # Loops of vectors gain nothing from that, and take longer to compile.
        _, _, features = self._codegen.magic_tuple()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu="generic", features=features)
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Code that only waits to be linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def load_or_compile(
    variant: FunctionType, signature: tuple[Any, ...], announce: Callable[[], None]
) -> Any:
    """Return a dispatcher for this signature. ``announce`` precedes any compiling."""
    compiled = cache.load(variant)
    if compiled is None:
        announce()
        compiled = _compile_kernel(variant, signature)
        cache.save(variant, compiled)
    dispatcher: Any = numba.njit(variant)
    dispatcher.add_overload(compiled)
    return dispatcher


def _compile_kernel(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Compile a function that Python can call; return Numba's ``CompileResult``."""
    flags = _flags()
    flags.release_gil = True
    collecting = gc.isenabled()
    # The compiler's many objects would make the collector scan all others too.
    gc.disable()
    try:
        return _compile(function, signature, flags, _KernelLibrary)
    finally:
        if collecting:
            gc.enable()


def register_helper(function: Callable[..., Any], always_inline: bool) -> None:
    """Let compiled code call ``function``, which stays callable from Python."""

    @functools.cache
    def translate(signature: tuple[Any, ...]) -> Any:
        flags = _flags()
        flags.forceinline = always_inline
        flags.no_compile = flags.no_cpython_wrapper = True
        return _compile(function, signature, flags, _HelperLibrary)

    @functools.wraps(function)
    def return_type(*signature: Any) -> Any:
        return translate(signature).signature.return_type

    def emit_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        helper = translate(tuple(signature.args))
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, helper.signature, args)

    type_callable(function)(lambda context: return_type)
    lower_builtin(function, types.VarArg(types.Any))(emit_call)


def _flags() -> Any:
    flags = compiler.Flags()
    flags.error_model = "numpy"
    flags.nrt = False
    flags.no_cfunc_wrapper = True
    flags.boundscheck = CHECK_BOUNDS
    return flags


def _compile(
    function: Callable[..., Any],
    signature: tuple[Any, ...],
    flags: Any,
    library_class: Any,
) -> Any:
    with global_compiler_lock:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = library_class(target.codegen(), function.__qualname__)
        library.enable_object_caching()
        return compiler.compile_extra(
            typing,
            target,
            function,
            signature,
            None,
            flags,
            {},
            library=library,
            pipeline_class=_Compiler,
        )
