"""Stepping outside whatever records or transforms torch's operations on this thread.

torch has no public calls for this, so the private ones are all kept here.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.utils._python_dispatch import _disable_current_modes


def is_intercepted() -> bool:
    """Return whether a trace, a `torch.func` transform or a dispatch mode is on."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack() > 0
    )


@contextlib.contextmanager
def unintercepted() -> Iterator[None]:
    """Suspend all of those, and the hooks by which `checkpoint` saves tensors."""
    with contextlib.ExitStack() as stack:
        if is_intercepted():
            stack.enter_context(_disable_current_modes())
            stack.enter_context(temporarily_clear_interpreter_stack())
            set_trace = torch._C._set_tracing_state  # type: ignore[attr-defined]
            stack.callback(set_trace, torch._C._get_tracing_state())
            set_trace(None)
        if torch.compiler.is_exporting():
            # Kernels have other spellings for the compiler, which round differently.
            flag = "_is_compiling_flag"
            stack.callback(setattr, torch.compiler, flag, getattr(torch.compiler, flag))
            setattr(torch.compiler, flag, False)
        autograd = torch._C._autograd
        while hooks := autograd._top_saved_tensors_default_hooks(True):
            autograd._pop_saved_tensors_default_hooks()
            stack.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


def allow_tracing_on_passing_threads() -> None:
    """Let the compiler trace on threads that end before the calling one.

    Where a CUDA build finds no GPU, the first trace sets up a pretend one. In torch
    2.11 that is freed with its thread, and the next trace crashes the process.
    """
    set_up = getattr(torch._C, "_ensureCUDADeviceGuardSet", None)
    if set_up and not torch.cuda.is_available():
        set_up()
