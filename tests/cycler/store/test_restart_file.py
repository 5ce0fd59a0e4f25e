import hashlib

import pytest
import safetensors
import safetensors.torch
import torch

from firstguess import State
from firstguess.core.restart import Restart
from firstguess.store.restart_file import read_restart, write_restart
from firstguess_obsproc.channels import parse_channels
from firstguess_obsproc.grid import Grid
from support.runs import cycle_time


@pytest.fixture
def restart():
    def states(members, degrees):
        grid = Grid.regular(degrees)
        # Strided, out of line, and shared as when a cold start is repeated.
        values = torch.rand(2, members + 1, *grid.shape).transpose(0, 1)[1:]
        return tuple(
            State(values, grid, parse_channels(["z500", "msl"]), cycle_time(n)) for n in (0, 1)
        )

    memory = {"size": torch.tensor(0.1, dtype=torch.float64), "none": torch.zeros(0, 3)}
    memory |= {"strided": torch.arange(9.0)[1::2], "learning": torch.ones(2, requires_grad=True)}
    for kind in "uint8", "bool", "int8", "int16", "int32", "int64", "float16", "bfloat16":
        memory[kind] = torch.arange(3).to(getattr(torch, kind))
    return Restart(states(3, 1), states(1, 30), memory)


def tensors(restart):
    states = restart.ensemble + restart.control
    return dict(enumerate(state.values for state in states)) | restart.memory


def test_a_restart_with_two_times_and_a_control_comes_back_as_it_was(tmp_path, restart):
    write_restart(tmp_path / "r", restart)
    again = read_restart(tmp_path / "r")
    torch.testing.assert_close(tensors(again), tensors(restart), rtol=0, atol=0)
    for old, new in zip(
        restart.ensemble + restart.control, again.ensemble + again.control, strict=True
    ):
        assert (old.grid, old.channels, old.time) == (new.grid, new.channels, new.time)


def test_the_file_is_what_safetensors_would_write(tmp_path, restart):
    digest = write_restart(path := tmp_path / "r", restart)
    with safetensors.safe_open(path, "pt") as file:
        theirs = safetensors.torch.save(safetensors.torch.load_file(path), file.metadata())
    assert path.read_bytes() == theirs and digest == hashlib.sha256(theirs).hexdigest()


def test_what_is_read_is_aligned_so_that_vector_code_rounds_alike(tmp_path, restart):
    write_restart(tmp_path / "r", restart)
    for tensor in tensors(read_restart(tmp_path / "r")).values():
        assert tensor.is_contiguous() and tensor.data_ptr() % 64 == 0
