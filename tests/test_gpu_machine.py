"""On a machine with a pretend CUDA or Apple GPU: what goes there, and that the answers stay those of the CPU."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from pretend_gpu import pretend_gpu
from scipy import sparse
from support import problem, same_bits

import gpu_checks
from sparse_perceptron import Constraints, Encoder, SparsePerceptron, Trainer, evaluate, fit, fit_path, sweep
from sparse_perceptron.data import Facts
from sparse_perceptron.data.batch import as_labels, checked
from sparse_perceptron.online.perceptron import backends
from sparse_perceptron.online.perceptron.torch import TensorBackend

X, Y = problem(60, 12, 3)
NORMAL = np.random.default_rng(0).standard_normal((200, 2))
TIMES, IS_LATE = NORMAL * [60, 1] + [1.7e9, 0], (NORMAL[:, 0] > 0) * 1


@pytest.fixture(autouse=True)
def tensor_ops_for_triton(monkeypatch):
    """They obey the same rules for devices."""
    monkeypatch.setattr(backends, "_checked_triton", lambda job, state, x: TensorBackend(job, state, compiled=False))


ON_THE_CPU = {
    "logistic": lambda: Trainer(12, 3, rule="logistic").fit(X, Y, 50),
    "sparse rows": lambda: Trainer(12, 3, rule="latent").fit(sparse.csr_array(X), Y, 50),
    "batches": lambda: Trainer(12, 3).fit(X, Y, 50, batch_size=5, pocket=True),
    "wide": lambda: Trainer(4200, 3).fit(np.tile(X, 350), Y, 50),
    "a stream": lambda: Trainer(12, 3, input_scale=1 / 255).partial_fit(X, Y),
}


@pytest.mark.parametrize("train", ON_THE_CPU.values(), ids=ON_THE_CPU)
def test_what_runs_on_the_cpu_does_not_start_cuda(train, tmp_path):
    with pretend_gpu() as counts:
        train().save(tmp_path / "c")
        model = Trainer.load(tmp_path / "c").model
        assert (counts["starts"], counts["bytes up"]) == (0, 0)
        x = torch.ones(2, model.n_inputs)
        assert torch.equal(model(x.to("cuda")), model(x).to("cuda"))
    assert same_bits(model, train())


def test_a_dense_fit_moves_to_the_gpu_and_any_trainer_follows_its_tensors():
    with pretend_gpu():
        assert Trainer(12, 3).fit(X, Y, 5).model.weight.is_cuda
        x = torch.tensor(X).to("cuda")
        for rule in ("latent", "logistic"):
            trainer = Trainer(12, 3, rule=rule, input_scale=1 / 255).partial_fit(x, Y)
            assert trainer.model.weight.is_cuda and trainer.predict(x).is_cuda


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_rows_that_the_cpu_learns_stay_there(device):
    x, y = np.tile(X, (200, 1)), np.tile(Y, 200)
    with pretend_gpu() as counts:
        model = Trainer(12, 3, device=device).fit(x, y, 50, batch_size=5, pocket=True).model
        assert model.weight.device.type == device
        sweep((x, y), (x, y), gap=1, seeds=1, steps=50, batch_size=5, device=device)
        assert counts["bytes up"] < x.nbytes / 4


def test_the_forked_child_of_a_process_on_cuda_takes_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
    with pretend_gpu():
        assert Trainer(12, 3).fit(X, Y, 5).backend == "numba"


def test_the_default_device_changes_nothing(tmp_path):
    def work():
        trainers = [train() for train in ON_THE_CPU.values()]
        trainers[0].save(tmp_path / "m")
        models = [fit(X, Y, nonzeros=2), SparsePerceptron.load(tmp_path / "m"), trainers[0].model.compact()]
        return [evaluate(model, X, Y).accuracy for model in [*models, trainers[2].model]]

    expected = work()
    with torch.device("meta"):
        assert work() == expected


def standardising():
    scaling = {"input_mean": torch.tensor(TIMES.mean(0)), "input_std": torch.tensor(TIMES.std(0))}
    return {"rule": "latent", "encoder": Encoder(**scaling)}


@pytest.mark.parametrize("how", [standardising, lambda: {"rule": "logistic"}, lambda: {"rule": "regression"}])
def test_timestamps_keep_their_precision_on_mps(how):
    expected = Trainer(2, 1, device="cpu", **how()).fit(TIMES, IS_LATE, 2000).model
    with pretend_gpu():
        trainer = Trainer(2, 1, device="mps", **how()).fit(TIMES, IS_LATE, 2000)
        assert torch.equal(trainer.model(TIMES), expected(TIMES))
        torch.testing.assert_close(trainer.predict(TIMES).cpu(), expected.predict(TIMES), atol=1e-5, rtol=0)
        with pytest.warns(UserWarning, match="stays on the CPU"):
            assert expected.to("mps")(torch.ones(1, 2).to("mps")).is_mps


def test_the_greedy_solver_keeps_it_too():
    with pretend_gpu():
        model = fit_path(TIMES, IS_LATE, 1, l2=1, device="mps")[1]
        assert evaluate(model, TIMES, IS_LATE).accuracy > 0.97


def test_a_compact_model_on_a_gpu_follows_its_weights():
    with pretend_gpu():
        model, x = Trainer(12, 3, Constraints(gap=1), device="cuda").fit(X, Y, 5).model.compact(), sparse.csr_array(X)
        before = model(x)
        model.bias.add_(10)
        torch.testing.assert_close(model(x).cpu(), before.cpu() + 10)


COMMANDS = [
    "train --data wine.csv --steps 30 --checkpoint c --resume --plot p.png",
    "train --data wine.csv --rule paper --steps 30 --out m",
    "predict m --data wine.csv",
    "evaluate c --data wine.csv",
    "train --data wine.csv --nonzeros 3 --out m",
    "predict m --data wine.csv --proba",
    "train --data wine.csv --label alcohol --stream --test wine.csv --out m",
    "predict m --data wine.csv",
    "fit --data wine.csv --nonzeros 2 --test wine.csv --out m",
    "evaluate m --data wine.csv",
    "sweep --data wine.csv --rule latent,logistic --nonzeros 3 --seeds 1 --steps 30 --out s",
]


@pytest.mark.parametrize("device", ["auto", "cuda", "mps"])
def test_every_command(command, wine, device):
    def figures(line):
        status, output, errors = command(f"{line} --json")
        assert status == 0, errors
        result = json.loads(output)
        result = result["results"][0] if "results" in result else result.get("test", result)
        return result.get("predictions") or [result.get(name) for name in ("accuracy", "r2", "test_accuracy")]

    expected = [figures(f"{line} --device cpu") for line in COMMANDS]
    for path in [Path("c"), *Path("s").iterdir()]:
        path.unlink()
    with pretend_gpu():
        for line, own in zip(COMMANDS, expected, strict=True):
            assert figures(f"{line} --device {device}") == pytest.approx(own, abs=0.03), line
        assert figures(f"{COMMANDS[0]} --device {device}") == pytest.approx(expected[0], abs=0.03)
        assert [command(line)[0] for line in ("export m --out m.csv", "export m --out m.onnx", "capacity")] == [0] * 3


@pytest.mark.parametrize("name", [name for name in gpu_checks.CHECKS if "main_job" not in name])
def test_the_checks_for_a_real_gpu_obey_its_rules(name):
    with pretend_gpu() as counts:
        gpu_checks.CHECKS[name]("cuda", True)
    assert counts["bytes up"] > 0


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_batch_is_checked_where_it_lies_with_one_read(device):
    with pretend_gpu() as counts:
        x, y, weights = (torch.tensor(part).float().to(device) for part in (X, np.eye(3)[Y], Y + 1))
        batch = checked(x, y, weights, 12)
        assert as_labels(batch, 3).device == x.device
        assert (counts["reads"], counts["bytes down"]) == (1, 0)
    assert batch.facts == Facts(60, 3, 0, 1, is_whole=True, sum_error=0, peak=X.max(), heaviest=3)
