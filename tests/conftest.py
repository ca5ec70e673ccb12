import os
import shlex

import pytest
import torch
from hypothesis import settings
from sklearn.datasets import load_wine

from sparse_perceptron import load_dataset
from sparse_perceptron.cli import main

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # read when Triton is imported
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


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
