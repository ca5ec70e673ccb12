import json
import os
import shutil
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from support import DATA, problem, wait_until

from sparse_perceptron import Constraints, Trainer, evaluate, sweep
from sparse_perceptron.sweeps import results, workers

TRAIN, TEST = problem(200, 30, 3), problem(90, 30, 3, seed=1)
SEVERAL_SWEEPS = """
import os, time, numpy as np
from sparse_perceptron import sweep
data = np.eye(4), np.arange(4) % 2
for number in range(4):
    print(len(sweep(data, data, gap=[0, 1], seeds=1, steps=5, device="cpu", backend="torch")), flush=True)
    time.sleep(0.5 * (int(os.environ["RANK"]) == number % 2))
"""


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    program = [sys.executable, "-m", "torch.distributed.run", *flags, *arguments]
    return subprocess.Popen(program, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, stdout=subprocess.PIPE)


@pytest.mark.parametrize(
    "options",
    [{}, {"balance": "rate"}, {"count": "updates"}, {"batch_size": 5}, {"backend": "torch", "balance": "none"}],
    ids=str,
)
def test_each_row_equals_the_single_run(options):
    table = sweep(
        TRAIN,
        TEST,
        gap=[0, 1.1, 2.5],
        inhibitory=[None, 0.3],
        rule=["paper", "latent"],
        seeds=[5, 9],
        steps=150,
        **options,
    )
    assert len(table) == 24
    schedule = {name: value for name, value in options.items() if name != "backend"}
    for row in table[::5].itertuples():
        constraints = Constraints(gap=row.gap, inhibitory=None if np.isnan(row.inhibitory) else row.inhibitory)
        trainer = Trainer(30, 3, constraints, row.rule, row.seed, backend=options.get("backend", "auto"))
        model = trainer.fit(*TRAIN, 150, **schedule).model
        assert (row.mean_weight, row.sparsity, row.updates) == (
            model.mean_weight,
            model.sparsity,
            trainer.updates.sum(),
        )
        assert row.test_balanced_accuracy == evaluate(model, *TEST).balanced_accuracy


def test_an_interrupted_sweep_goes_on_from_its_rows(tmp_path, monkeypatch):
    run, seeds_run = workers.BankWorker.models, []

    def run_until_seed_2(worker, rule, runs, report):
        seeds_run.append(runs[0].seed)
        if seeds_run == [0, 1, 2]:
            raise KeyboardInterrupt
        return run(worker, rule, runs, report)

    options = {"gap": [0, 1, 2], "seeds": 4, "steps": 100, "threads": 1, "device": "cpu"}
    unbroken = sweep(TRAIN, TEST, **options)
    monkeypatch.setattr(workers.BankWorker, "models", run_until_seed_2)
    with pytest.raises(KeyboardInterrupt):
        sweep(TRAIN, TEST, **options, out=tmp_path)
    pd.testing.assert_frame_equal(sweep(TRAIN, TEST, **options, out=tmp_path), unbroken, check_exact=True)
    assert seeds_run == [0, 1, 2, 2, 3]
    assert (tmp_path / "tradeoff.png").exists()
    for change, cause in (({"train": TEST}, "data"), ({"steps": 99}, "steps: 100, not 99")):
        with pytest.raises(ValueError, match=cause):
            sweep(**{"train": TRAIN, "test": TEST, **options, **change}, out=tmp_path)


def test_results_of_version_1_are_kept_whole(tmp_path):
    folder = shutil.copytree(DATA / "version-1" / "sweep", tmp_path / "sweep")
    expected = json.loads((DATA / "version-1" / "expected.json").read_text())
    data, before = (np.array(expected["x"], dtype=np.uint8), expected["y"]), (folder / "results.csv").read_text()
    assert len(sweep(data, data, gap=[0, 1.5, 2], seeds=2, steps=300, out=folder, device="cpu")) == 6
    assert (folder / "results.csv").read_text().startswith(before)
    (folder / "results.csv").write_text(before.replace(",1\n", ",99\n"))
    with pytest.raises(ValueError, match="newer format version"):
        sweep(data, data, steps=300, out=folder, device="cpu")


def test_two_ranks_match_one_process_even_after_one_is_killed(command):
    np.savez("d.npz", x=TRAIN[0], y=TRAIN[1])
    line = "sweep --data d.npz --rule paper --delta 0,1,2 --seeds 12 --steps 4e5 --device cpu"
    assert command(f"{line} --out one")[0] == 0

    launch = partial(torchrun, "-m", "sparse_perceptron", *line.split(), "--out", "two", "--json")
    with launch() as launcher:
        wait_until(Path("two/results.csv").exists, launcher)
        psutil.Process(launcher.pid).children()[-1].kill()
    assert launcher.returncode != 0
    assert 0 < len(results.read_rows(Path("two/results.csv"))) < 36
    with launch() as launcher:
        assert len(json.load(launcher.stdout)["results"]) == 36
    assert Path("two/results.csv").read_text() == Path("one/results.csv").read_text()


def test_several_sweeps_in_one_job(tmp_path):
    (tmp_path / "job.py").write_text(SEVERAL_SWEEPS)
    with torchrun(tmp_path / "job.py") as launcher:
        try:
            assert launcher.communicate(timeout=120)[0].count(b"2") == 8
        finally:
            launcher.terminate()


def test_a_table_of_version_2_opens():
    rows = results.read_rows(DATA / "version-2" / "sweep" / "results.csv")
    stored = pd.read_csv(DATA / "version-2" / "sweep" / "results.csv")
    assert [row["nonzeros"] for row in rows] == stored["nonzeros"].tolist()
    assert [row["test_accuracy"] for row in rows] == pytest.approx(stored["test_accuracy"].tolist())


@pytest.mark.parametrize("rule", ["paper", "logistic"])
def test_targets_of_0_and_1_train_one_output(rule):
    x, y = problem(80, 30, 2)
    row = sweep((x, y), (x, y), inhibitory=0.2, rule=rule, seeds=1, steps=300).iloc[0]
    single = Trainer(30, 1, Constraints(inhibitory=0.2), rule).fit(x, y, 300)
    assert (row.updates, row.mean_weight) == (single.updates.item(), single.model.mean_weight)


def test_a_folder_that_was_begun_with_two_outputs_goes_on(tmp_path):
    x, y = problem(80, 30, 2)
    both = partial(sweep, (x, np.eye(2)[y]), (x, np.eye(2)[y]), seeds=1, steps=300)
    both(gap=0, out=tmp_path)
    with pytest.warns(UserWarning, match="an output for each of the two classes"):
        table = sweep((x, y), (x, y), gap=[0, 1], seeds=1, steps=300, out=tmp_path)
    pd.testing.assert_frame_equal(table, both(gap=[0, 1]))
    with pytest.raises(ValueError, match="other settings .data"):
        sweep((x, 1 - y), (x, y), gap=0, seeds=1, steps=300, out=tmp_path)
