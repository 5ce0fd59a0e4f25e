"""Kill a small replay with SIGKILL, again and again, and check what it leaves.

    python tests/endure_kills.py [KILLS] [--every-step]

After each kill every cycle in sight must equal the uninterrupted run's, and so must each run that
gets to its end. --every-step also kills before each change to the file system, in turn. All is
done twice, with a hook and without.
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from functools import partial
from itertools import count
from pathlib import Path

import torch

import firstguess
from support.runs import contents, cycle_time, made, names, settings, write_csv

CYCLES = 5
CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "subprocess.Popen"}


class Trial:
    def __init__(self, root, hooked):
        self.out, self.log = root / "out", root / "hook.log"
        hook = ["sh", "-c", 'echo "$FIRSTGUESS_CYCLE" >> "$0"', self.log] if hooked else []
        keep = {"restarts": 2, "checkpoint_days": None}
        self.keys = settings(root, end=cycle_time(CYCLES - 1), hook=hook, keep=keep)
        for n in range(CYCLES):
            write_csv(root / "obs" / f"{n}.csv", [cycle_time(n)])
        firstguess.run(**self.keys)
        self.reference = contents(self.out)
        self.reset()

    def reset(self):
        shutil.rmtree(self.out, ignore_errors=True)
        self.log.write_text("")

    def start(self, prepare=lambda: None, **keys):
        """A fork has everything imported, so kills fall in the work and not in the start-up."""
        if pid := os.fork():
            return pid
        try:
            prepare()
            firstguess.run(**self.keys | keys)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)

    def killed(self, pid):
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert code in (0, -signal.SIGKILL), f"a run failed with {code}"
        cycles, found = made(self.out), contents(self.out)
        assert cycles == names(*range(len(cycles))), f"a gap in {cycles}"
        for name, content in self.reference.items():
            assert name[:10] not in cycles or found.get(name) == content, f"{name} differs"
        assert not cycles or f"{cycles[-1]}/restart.safetensors" in found
        if code == 0:
            assert found == self.reference, "the finished run differs"
            hooks = self.log.read_text().split() if self.keys["hook"] else cycles
            assert set(hooks) == set(cycles), "a hook was missed"
            assert not (self.out / ".work" / "scratch").exists()
        return code != 0


def at_random(trial, kills):
    began = time.perf_counter()
    assert not trial.killed(trial.start())
    longest, chance = 0.6 * (time.perf_counter() - began), random.Random(0)
    trial.reset()
    done = writing = finished = 0
    while done < kills:
        pid = trial.start()
        time.sleep(chance.uniform(0, longest))
        os.kill(pid, signal.SIGKILL)
        if trial.killed(pid):
            done += 1
            writing += (trial.out / ".work" / "scratch").exists()
        else:
            finished += 1
            trial.reset()
    assert not trial.killed(trial.start())
    print(f"{done} kills at random, {writing} of them while a cycle was being written")
    print(f"{finished + 1} finished runs equal the uninterrupted one")


def at_every_step(trial):
    """Through a redo of the last cycle but one, and a new cycle with its hook and retention."""

    def die_at(step):
        steps = count()

        def audit(event, arguments):
            opens = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if (opens or event in CHANGES) and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(audit)

    trial.reset()
    firstguess.run(**trial.keys | {"end": cycle_time(CYCLES - 2)})
    before = shutil.copytree(trial.out, trial.out.with_name("before"))
    hooks = trial.log.read_text()
    for step in count():
        trial.reset()
        shutil.copytree(before, trial.out)
        trial.log.write_text(hooks)
        if not trial.killed(trial.start(partial(die_at, step), redo_from=cycle_time(CYCLES - 2))):
            break
        assert not trial.killed(trial.start())
    print(f"{step} kills, one before each change on disk, all recovered")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=100)
    parser.add_argument("--every-step", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    for hooked in True, False:
        print("With a hook:" if hooked else "Without:")
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(Path(folder), hooked)
            at_random(trial, options.kills)
            if options.every_step:
                at_every_step(trial)
