"""What only a real process shows: signals, imports, and an installed wheel."""

import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from support import ROOT, same_bits, wait_until

from sparse_perceptron import SparsePerceptron, Trainer

PROGRAM = [sys.executable, "-m", "sparse_perceptron"]

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, SIGTERM cannot be caught


@pytest.mark.parametrize(
    ("rule", "signal_number"), [("paper", KILL), ("latent", KILL), ("latent", signal.SIGTERM), ("paper", signal.SIGINT)]
)
def test_a_killed_run_resumes_with_the_same_bits(command, wine, rule, signal_number):
    line = f"train --data wine.csv --rule {rule} --margin 0.1 --delta 1.5 --steps 1.2e7 --threads 1 --device cpu"
    assert command(f"{line} --out unbroken".replace(" --threads 1", ""))[0] == 0
    with subprocess.Popen([*PROGRAM, *line.split(), "--checkpoint", "c"], stderr=subprocess.PIPE, text=True) as process:
        wait_until(Path("c").exists, process)
        process.send_signal(signal_number)
        errors = process.communicate(timeout=60)[1]
    if signal_number != KILL:
        assert process.returncode == 128 + signal_number
        assert "--resume" in errors
    assert 0 < Trainer.load("c").steps < 1.2e7
    line = line.replace(" --threads 1", "")
    assert "unfinished run" in command(f"{line} --checkpoint c")[2]
    assert command(f"{line} --checkpoint c --resume --out resumed")[0] == 0
    assert same_bits(SparsePerceptron.load("unbroken"), SparsePerceptron.load("resumed"))


def imported(arguments, **options):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True, **options
    )
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}, done


@pytest.mark.parametrize("arguments", [["train", "--help"], ["capacity", "--delta", "2.5"]])
def test_help_and_theory_do_not_load_torch(arguments):
    modules, _ = imported([*PROGRAM[1:], *arguments])
    assert "numpy" in modules
    assert not modules & {"torch", "numba", "pandas", "matplotlib"}


def test_the_wheel_trains_mnist_with_no_writable_folder(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    site, blocked = tmp_path / "site", tmp_path / "a-file"
    zipfile.ZipFile(wheel).extractall(site)
    assert "Attribution-Share Alike" in (site / "sparse_perceptron/data/mnist/README.md").read_text()
    # Files where the cache folders would go stop even root, whom permissions would not.
    for place in [blocked, *(package.with_name("__pycache__") for package in site.rglob("__init__.py"))]:
        place.touch()
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_CACHE_DIR": "",
    }
    flags = ["--delta", "2.5", "--steps", "2e4", "--device", "cpu", "--json"]
    modules, done = imported([ROOT / "scripts" / "train_mnist.py", *flags], env=environment, cwd=tmp_path)
    assert json.loads(done.stdout)["test"]["balanced_accuracy"] > 0.85
    assert "Compiling the CPU kernel" in done.stderr
    assert not modules & {"torchvision", "pandas", "matplotlib", "sklearn"}
