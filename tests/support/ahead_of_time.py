"""Compile the Triton launches that `backends.compiling` lists on standard input."""

import io
import json
import multiprocessing
import re
import sys
from contextlib import redirect_stdout
from importlib import import_module

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
POINTERS = {"float32": "*fp32", "float64": "*fp64", "int32": "*i32", "int64": "*i64"}


def source(kernel, arguments):
    """What Triton would compile for these arguments. Takes them out, leaving launch options."""
    signature, constants, aligned = {}, {}, {}
    for position, parameter in enumerate(kernel.params):
        name, value = parameter.name, arguments.pop(parameter.name, parameter.default)
        is_one = type(value) is int and value == 1 and not parameter.do_not_specialize
        if parameter.is_constexpr or value is None or is_one:
            signature[name], constants[name] = "constexpr", value
        elif isinstance(value, dict):
            signature[name] = POINTERS[value["pointer"].removeprefix("torch.")]
            aligned[position,] = [["tt.divisibility", 16]]
        elif isinstance(value, float):
            signature[name] = "fp32"
        else:
            signature[name] = "i32" if abs(value) < 2**31 else "i64"
            if value % 16 == 0 and not parameter.do_not_specialize:
                aligned[position,] = [["tt.divisibility", 16]]
    return ASTSource(kernel, signature, constants, aligned)


def check(ast, options, target):
    with redirect_stdout(io.StringIO()) as ptxas_report:
        binary = triton.compile(ast, TARGETS[target], options)
    if "amdgcn" in binary.asm:
        report = binary.asm["amdgcn"]
        fields = (r"\.vgpr_count:\s+(\d+)", r"\.vgpr_spill_count:\s+(\d+)")
    else:
        report = ptxas_report.getvalue()
        fields = (r"Used (\d+) registers", r"(\d+) bytes spill stores")
    registers, spills = (max(map(int, re.findall(field, report))) for field in fields)
    shared = binary.metadata.shared
    line = f"{ast.name:28} {target:7} {registers:3} registers, {shared:5} bytes shared"
    assert spills == 0, f"{line}, {spills} spilled"
    assert shared <= 64 * 1024, f"{line}: more than gfx942 has"
    return line


def check_job(number):
    return check(*jobs[number])


if __name__ == "__main__":
    triton.knobs.nvidia.dump_ptxas_log = True
    triton.knobs.compilation.always_compile = True  # The cache keeps no report.
    variants = {}
    for launch in sys.stdin:
        module, function, arguments = json.loads(launch)
        ast = source(getattr(import_module(module), function), arguments)
        variants[ast.hash(), str(arguments)] = ast, arguments
    jobs = [(ast, options, target) for ast, options in variants.values() for target in TARGETS]
    print(check_job(0), flush=True)  # Sets the compiler up once, for the workers to inherit.
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for line in pool.imap(check_job, range(1, len(jobs))):
            print(line)
