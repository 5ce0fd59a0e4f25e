import os
import socket
from contextlib import closing
from functools import partial

import dask
import numpy as np
import pytest
import torch

import firstguess
from firstguess import InputError, RunError
from firstguess.operate import cluster
from firstguess.operate.cluster import Cluster
from support.runs import START, contents, cut_short, deliver, replay
from support.workers import local_workers, watched


@pytest.fixture(scope="module")
def workers():
    with local_workers(2) as client:
        yield client


@pytest.fixture
def address(workers):
    return workers.scheduler.address


def test_results_come_in_order_and_arguments_arrive_as_they_were(address):
    mapper = Cluster(address)
    assert list(mapper(divmod, range(20), [3] * 20)) == [divmod(n, 3) for n in range(20)]
    assert list(mapper(repr, [(len, "abc")])) == [repr((len, "abc"))]  # Dask's own form of a task
    mapper.close()


def test_tensors_arrive_with_their_strides_and_as_they_were_when_handed_over(address):
    room = torch.zeros(2, 3)

    def tensors():
        yield from (room.fill_(n) for n in range(6))
        yield from (room.T, room[:0], room.bfloat16(), room.bool(), room[1], room[:1].T, room.sum())

    with closing(Cluster(address)) as mapper:
        there = list(mapper(lambda x: (x, x.stride(), np.arange(3.0)), tensors()))
    for own, (back, strides, array) in zip(tensors(), there, strict=True):
        assert torch.equal(own, back) and own.dtype == back.dtype
        assert own.stride() == strides == back.stride()
        assert array.flags.writeable and back.untyped_storage().data_ptr() % 64 == 0


def test_workers_give_the_local_bytes_even_when_one_is_killed(tmp_path, address, monkeypatch):
    keys = replay(tmp_path, 2, **{"ensemble.members": 20})
    firstguess.run(**keys)
    local = contents(tmp_path / "out")
    firstguess.run(**keys | {"out": tmp_path / "spread", "cluster": address})
    assert contents(tmp_path / "spread") == local

    log, fuse = tmp_path / "log", tmp_path / "fuse"
    fuse.touch()
    monkeypatch.setattr(cluster, "_call", partial(watched, log, fuse))
    firstguess.run(**keys | {"out": tmp_path / "killed", "cluster": address})
    assert not fuse.exists()
    assert contents(tmp_path / "killed") == local
    pids, modules = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert len(set(pids)) >= 2 and str(os.getpid()) not in pids
    work = {"firstguess.inputs.inbox", "firstguess.cycling.stepping", "firstguess.analysis.local"}
    assert work | {"firstguess.cycling.inflation"} <= set(modules)


def test_a_worker_reports_bad_input_as_this_process_would(tmp_path, address):
    path = deliver(tmp_path, START)
    cut_short(path)
    with pytest.raises(InputError, match=path.name):
        firstguess.run(obs=path, out=tmp_path / "out", cluster=address)


def test_a_scheduler_without_workers_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_WAIT", 0.1)
    with (
        local_workers(0) as client,
        closing(Cluster(client.scheduler.address)) as mapper,
        pytest.raises(RunError, match="has had no worker"),
    ):
        list(mapper(abs, [1]))


def test_an_address_where_nothing_listens():
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="no Dask scheduler answers"):
            list(Cluster(f"tcp://127.0.0.1:{ours.getsockname()[1]}")(abs, [1]))
