import gc
import os
import shlex
import zlib

import numpy as np
import pytest
from hypothesis import settings
from sklearn.datasets import load_wine
from support import CAN_SIMULATE

from sparse_perceptron import load_dataset
from sparse_perceptron.cli import main
from sparse_perceptron.common import devices

os.environ.pop("TRITON_INTERPRET", None)  # the tests run the compiled kernel
gc.set_threshold(100_000)  # the compilers make millions of objects

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_xdist_setupnodes():
    """The workers already fill the cores. They and the processes that they start inherit this."""
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_unconfigure():
    gc.freeze()  # spares the collection at exit


@pytest.fixture(autouse=True)
def simulator(request, monkeypatch):
    """Tests marked `simulated` run the compiled Triton kernel on the CPU. No warp may split, in any order of warps."""
    if not request.node.get_closest_marker("simulated"):
        yield None
        return
    if not CAN_SIMULATE:
        pytest.skip("the simulator needs Triton and gcc")
    from ptx import ORDERS, simulated_gpu

    monkeypatch.setattr(devices, "_runs_triton_on_cpu", lambda: True)
    seed = zlib.crc32(request.node.name.encode())
    with simulated_gpu(order=ORDERS[seed % len(ORDERS)], seed=seed) as counts:
        yield counts
    assert counts["divergent_branches"] == 0


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def mnist():
    return load_dataset("mnist")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns its exit status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.fixture
def wine(tmp_path):
    """wine.csv, with text labels of which one looks like a formula."""
    table = load_wine(as_frame=True).frame
    table["target"] = table["target"].map({0: "Barolo", 1: "=Grignolino", 2: "-1"})
    table.to_csv(tmp_path / "wine.csv", index=False)
    return table
