import logging
import os
import shutil
import subprocess
import sys
import threading
import weakref
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

from firstguess_kernels import backend, series
from firstguess_kernels.score import links
from support.backends import threads

ON_A_GPU = SimpleNamespace(is_cpu=False, is_cuda=True, device=torch.device("cuda:1"))


@pytest.fixture(autouse=True)
def no_override(monkeypatch):
    monkeypatch.delenv("FIRSTGUESS_KERNELS", raising=False)


def test_the_device_decides_unless_overridden(monkeypatch):
    tensor = torch.zeros(1)
    assert (backend.choose(tensor), backend.choose(tensor.to("meta"))) == ("cpu", "reference")
    monkeypatch.setenv("FIRSTGUESS_KERNELS", "reference")
    with backend.use("triton"):
        assert backend.choose(tensor) == "triton"
    assert backend.choose(tensor) == "reference"
    monkeypatch.setenv("FIRSTGUESS_KERNELS", "cuda")
    with pytest.raises(ValueError, match="one of reference, cpu, triton"):
        backend.choose(tensor)


@pytest.mark.parametrize("lack", [None, "not installed", "no C compiler", "no Python.h"])
def test_a_gpu_runs_the_reference_where_triton_cannot_work(monkeypatch, tmp_path, caplog, lack):
    monkeypatch.setattr(backend, "_triton_works", cache(backend._triton_works.__wrapped__))
    monkeypatch.setattr(backend, "find_spec", lambda name: lack != "not installed")
    monkeypatch.setenv("CC", "no-such-compiler" if lack == "no C compiler" else sys.executable)
    monkeypatch.setattr("sysconfig.get_path", lambda *_: tmp_path)
    if lack != "no Python.h":
        (tmp_path / "Python.h").touch()
    assert {backend.choose(ON_A_GPU) for _ in range(2)} == {"reference" if lack else "triton"}
    assert [lack in message for message in caplog.messages] == ([True] if lack else [])


@pytest.fixture
def current(monkeypatch):
    """The devices that have been made current and not yet given back."""
    stack = []

    @contextmanager
    def device(which):
        stack.append(str(which))
        yield
        stack.pop()

    monkeypatch.setattr(torch.cuda, "device", device)
    return stack


def test_a_kernel_is_launched_with_its_tensors_gpu_current(monkeypatch, current):
    monkeypatch.setitem(sys.modules, "some.triton", SimpleNamespace(kernel=current.copy))
    with backend.use("triton"):
        assert backend.implementation("some", ON_A_GPU).kernel() == ["cuda:1"]
    assert current == []


def test_a_gpu_is_deterministic_inside_the_block_only(monkeypatch, current):
    monkeypatch.setattr(os, "environ", {})
    with backend.reproducible("cpu"):
        assert not torch.are_deterministic_algorithms_enabled()
    with backend.reproducible("cuda:1"):
        assert torch.are_deterministic_algorithms_enabled() and current == ["cuda:1"]
        assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
        assert not torch.utils.deterministic.fill_uninitialized_memory
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.utils.deterministic.fill_uninitialized_memory


def test_a_gpu_has_no_tf32_inside_the_block(current):
    torch.set_float32_matmul_precision("high")
    try:
        with backend.reproducible("cuda"):
            assert not torch.backends.cuda.matmul.allow_tf32 and not torch.backends.cudnn.allow_tf32
        assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_compilation_is_announced_and_a_load_from_disk_is_not(monkeypatch, tmp_path, caplog):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "firstguess.kernels")
    for _ in range(2):  # The second time stands for a later run.
        monkeypatch.setattr(backend._announcer, "_announced", set())
        assert backend.compiled(double)(2) == numba.njit(double)(2) == 4
    assert caplog.messages == [
        f"compiling the CPU kernels of {__name__}; later runs will reuse them"
    ]


def test_a_kernel_is_compiled_again_only_when_a_piece_that_it_may_inline_changes(tmp_path):
    package = tmp_path / "package"
    for name in ("one", "other"):
        (package / name).mkdir(parents=True)
    shutil.copy(backend.__file__, package)
    (package / "one/kernel.py").write_text(
        "from package.backend import compiled\n"
        "from package import shared\nfrom package.one import piece\n"
        "@compiled\ndef scaled(x): return piece.factor() * shared.factor() * x\n"
        "print(scaled(1), scaled.stats.cache_hits.total())"
    )

    def run(*factors):
        for name, factor in zip(("one/piece", "shared", "other/piece"), factors, strict=True):
            piece = f"from package.backend import inlined\n@inlined\ndef factor(): return {factor}"
            (package / f"{name}.py").write_text(piece)
        command = [sys.executable, "-B", "-c", "import package.one.kernel"]
        return subprocess.check_output(command, text=True, cwd=tmp_path).strip()

    edits = [(2, 1, 1), (2, 1, 7), (3, 1, 7), (3, 5, 7)]
    assert [run(*factors) for factors in edits] == ["2 0", "2 1", "3 0", "15 0"]


def test_no_subpackage_borrows_compiled_code_from_another():
    """Its cache would not notice an edit to that code."""
    root = Path(backend.__file__).parent
    for path in root.glob("*/**/*.py"):
        if path.stem == "triton":
            continue
        parts = path.relative_to(root.parent).with_suffix("").parts
        for piece in vars(import_module(".".join(parts).removesuffix(".__init__"))).values():
            if isinstance(piece, numba.core.dispatcher.Dispatcher):
                home = Path(piece.py_func.__code__.co_filename).relative_to(root).parts
                assert len(home) == 1 or home[0] == parts[1], path


def test_only_the_triton_modules_need_triton():
    script = """
import importlib, pathlib, sys
sys.modules["triton"] = None
import firstguess_kernels
root = pathlib.Path(firstguess_kernels.__file__).parent
for path in root.rglob("[!_]*.py"):
    if not path.name.startswith("triton"):
        importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("tasks", "count"), [(0, 2), (1, 2), (5, 1), (101, 3)])
def test_every_task_runs_once(tasks, count):
    def mark(first, last, runs):
        runs[first:last] += 1

    runs = torch.zeros(tasks)
    with threads(count):
        backend.parallel(mark, tasks, runs)
    assert runs.tolist() == [1] * tasks


def test_a_failure_in_any_thread_is_raised():
    with threads(3), pytest.raises(ZeroDivisionError):
        backend.parallel(lambda first, last: 1 / (first - 5), 9)


def test_the_series_have_float32_accuracy():
    def each(function, points):
        return np.array([function(x) for x in points], dtype=float)

    x = np.geomspace(1e-10, 1e30, 999, dtype=np.float32)
    np.testing.assert_allclose(each(series.log, x), np.log(x.astype(float)), rtol=5e-7)
    x = np.concatenate([-x, x, np.linspace(-3, 3, 999, dtype=np.float32)])
    exact = [f("arctan", torch.from_numpy(x).double()) for f in (links.apply, links.slope)]
    np.testing.assert_allclose(each(series.arctan_and_slope, x).T, exact, rtol=6e-7, atol=1e-30)
    x = np.linspace(-np.pi, np.pi, 999, dtype=np.float32)
    np.testing.assert_allclose(each(series.cosine_and_sine, x).T, [np.cos(x), np.sin(x)], atol=1e-6)
    np.testing.assert_allclose(each(series.exp, 6 * x), np.exp(6 * x), rtol=2e-6)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_jobs_side_by_side_keep_their_order_and_backend_and_may_use_kernels(count):
    def job(number):
        squares = np.zeros(40)

        def fill(first, last):
            squares[first:last] = number * np.arange(first, last) ** 2

        backend.parallel(fill, len(squares))
        return squares.sum(), backend.choose(torch.zeros(1))

    with threads(count), backend.use("reference"):
        found = backend.side_by_side(torch.zeros(1), [partial(job, n) for n in range(7)])
    assert found == [(n * 39 * 40 * 79 / 6, "reference") for n in range(7)]


def test_torch_has_one_thread_in_a_job_and_all_of_them_afterwards():
    both_begun = threading.Barrier(2, timeout=60)

    def counts():
        both_begun.wait()
        return torch.get_num_threads(), backend.thread_count()

    with threads(3):
        assert backend.together(torch.zeros(1), counts, counts) == ((1, 3), (1, 3))
        assert torch.get_num_threads() == backend.thread_count() == 3


def test_no_job_goes_on_after_one_has_failed():
    begun, ended, failing = [], [], threading.Event()

    def job():
        if threading.current_thread() is threading.main_thread():
            failing.set()
            raise ZeroDivisionError
        begun.append(failing.wait(30))
        ended.append(not threading.Event().wait(0.2))

    with threads(2), pytest.raises(ZeroDivisionError):
        backend.side_by_side(torch.zeros(1), [job] * 8)
    assert ended == begun
    threading.Event().wait(0.5)
    assert len(begun) <= 1


def test_a_busy_pool_does_not_keep_a_kernel_s_arrays_alive():
    busy, done = threading.Event(), threading.Event()

    def occupy():
        busy.set()
        done.wait(30)

    def work():
        busy.wait(30)
        array = np.zeros(8)
        alive = weakref.ref(array)
        backend.parallel(lambda first, last, values: None, 8, array)
        del array
        kept = alive() is not None
        done.set()
        return kept

    with threads(2):
        assert backend.side_by_side(torch.zeros(1), [work, occupy]) == [False, None]
