"""Run a kernel on each backend, and compile Triton's for GPUs that need not be here.

Triton runs on the GPU where there is one, and in its interpreter otherwise. That is settled when
Triton is first imported, so import this module before any that imports Triton.
"""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest
import torch

from firstguess_kernels.backend import use

GPU = torch.cuda.is_available()
if not GPU:
    os.environ["TRITON_INTERPRET"] = "1"

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
FAST = ["cpu", pytest.param("triton", marks=needs_triton)]
ALL = ["reference", *FAST]


@contextmanager
def running(backend):
    """Use this backend inside the block. Gives the device that its tensors belong on."""
    with use(backend):
        yield "cuda" if GPU and backend == "triton" else "cpu"


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def compiling(*modules):
    """Use Triton inside the block, then compile every kernel launched, as it was launched.

    Fails if a kernel of the modules was left out, or does not compile for sm_80, sm_90 and gfx942,
    or spills registers. Kernels are the functions named `*_kernel`. Gives the device.
    """
    from triton.runtime.interpreter import InterpretedFunction
    from triton.runtime.jit import JITFunction

    kind = JITFunction if GPU else InterpretedFunction
    run, launches = kind.run, set()

    def record(kernel, *args, grid, warmup, **kwargs):
        arguments = dict(zip(kernel.arg_names, args, strict=False)) | kwargs
        launch = [kernel.fn.__module__, kernel.fn.__name__, arguments]
        launches.add(json.dumps(launch, default=lambda tensor: {"pointer": str(tensor.dtype)}))
        return run(kernel, *args, grid=grid, warmup=warmup, **kwargs)

    with mock.patch.object(kind, "run", record), running("triton") as device:
        yield device
    kernels = {name for m in modules for name in vars(sys.modules[m]) if name.endswith("_kernel")}
    assert kernels <= {json.loads(launch)[1] for launch in launches}
    # The interpreter replaces parts of Triton for good, so compiling takes a process of its own.
    result = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name("ahead_of_time.py")],
        input="\n".join(sorted(launches)),
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
    )
    print(result.stdout)
    assert result.returncode == 0, result.stderr
