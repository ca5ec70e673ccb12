import json
import os
import subprocess
import sys
import time

import pytest
from support import HAS_CUDA, ROOT

import check_gpu

SCRIPT = ROOT / "scripts" / "check_gpu.py"
WITH_A_FAULT = f"""
import runpy, sys
from sparse_perceptron.online.perceptron import paper
learn = paper.learn
paper.learn = lambda weights, means, rates, *rest: learn(weights, means, rates._replace(beta=rates.beta * 1.1), *rest)
sys.argv[1:] = "--device cpu --quick --only main_job_torch predictions".split()
runpy.run_path({str(SCRIPT)!r}, run_name="__main__")
"""


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_every_check_passes_on_the_cpu():
    result = run(SCRIPT, "--device", "cpu", "--quick", "--json")
    report = json.loads(result.stdout)
    unpassed = {check["name"]: check["verdict"] for check in report["checks"] if check["verdict"] != "passed"}
    assert (result.returncode, report["passed"], unpassed) == (0, True, {"main_job_triton": "skipped"}), report
    assert report["versions"]["torch"] and len(report["checks"]) > 7


def test_it_notices_a_planted_fault_and_goes_on():
    result = run("-c", WITH_A_FAULT)
    verdicts = [line.split()[:2] for line in result.stdout.splitlines()[2:4]]
    assert (result.returncode, verdicts) == (1, [["main_job_torch", "failed"], ["predictions", "passed"]])


@pytest.mark.skipif(HAS_CUDA, reason="there is a GPU")
def test_without_a_gpu_it_fails(capsys):
    assert check_gpu.main(["--device", "cuda"]) == 1
    assert "CUDA is not available" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="a lambda needs a fork")
def test_a_crash_and_a_hang_are_failures():
    assert check_gpu.isolated(lambda: os._exit(3), 60)[::2] == ("failed", "its process died with the code 3")
    assert check_gpu.isolated(lambda: time.sleep(60), 0.1)[::2] == ("failed", "it ran out of time")
