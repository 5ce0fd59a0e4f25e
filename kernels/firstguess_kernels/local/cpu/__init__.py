"""The local solves for CPUs. They call no BLAS, whose threads would compete with ours."""

from firstguess_kernels.local.cpu.diffusion import diffuse
from firstguess_kernels.local.cpu.increments import add_increments
from firstguess_kernels.local.cpu.regression import regress
from firstguess_kernels.local.cpu.transforms import shifted_root

__all__ = ["add_increments", "diffuse", "regress", "shifted_root"]
