"""The main job beside an earlier commit of this repository, each in a process of its own that waits for its turn."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from .measuring import Options, print_table, side_by_side, spread, verdict

_ROOT = Path(__file__).parents[2]
_WORKER = """
import sys, torch
from sparse_perceptron import Constraints, Trainer, load_dataset
torch.set_num_threads(int(sys.argv[1]))
train, _ = load_dataset("mnist")
for line in sys.stdin:
    balance, *pocket = line.split()
    Trainer(784, 10, Constraints(gap=2.5), device="cpu").fit(*train, balance=balance, **dict.fromkeys(pocket, True))
    print(flush=True)
"""


def release(options: Options) -> None:
    archive = subprocess.run(["git", "archive", options.against], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        print(f"This section needs a clone that has the commit {options.against}.")
        return
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        earlier, present = (stack.enter_context(_worker(place, options.threads)) for place in (Path(folder), _ROOT))
        rows = []
        for balance in ("sample", "rate"):
            jobs = [(earlier, balance), (present, balance), (present, f"{balance} pocket")]
            contenders = {place: partial(_fit, *job) for place, job in enumerate(jobs)}
            then, now, pocket = side_by_side(contenders, 3 * options.rounds).values()
            rows.append((f"{balance} / {options.against}", spread(now / then), verdict(now / then, most=1)))
            rows.append((f"{balance}: pocket / none", spread(pocket / now), verdict(pocket / now, most=1.1)))
    print_table(["ratio of times", "measured", "target"], rows)


def _worker(place: Path, threads: int) -> "subprocess.Popen[str]":
    program, environment = [sys.executable, "-c", _WORKER, str(threads)], os.environ | {"PYTHONPATH": str(place)}
    pipe = subprocess.PIPE
    return subprocess.Popen(program, cwd=place, env=environment, stdin=pipe, stdout=pipe, text=True)


def _fit(worker: "subprocess.Popen[str]", request: str) -> None:
    assert worker.stdin is not None and worker.stdout is not None
    print(request, file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        raise RuntimeError("a worker of the benchmark has died")
