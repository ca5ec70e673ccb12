"""The Newton rule as a trainer: calls, files, devices, the compiler and ranks."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pretend_gpu import pretend_gpu
from streams import KINDS, has_planted_support, learned, new, problem, score
from support import DATA, same_bits, same_state

from sparse_perceptron import Constraints, NewtonRule, SparsePerceptron, Trainer
from sparse_perceptron.common import storage
from sparse_perceptron.online.newton import definition


@pytest.mark.parametrize("inputs", [40, 600])
@pytest.mark.parametrize("kind", KINDS)
def test_cuts_reads_and_checkpoints_change_nothing(kind, inputs, tmp_path):
    x, y = problem(kind, 3700, inputs)
    cuts = [0, 1, 100, 512, 513, 2048, 2560, *np.random.default_rng(0).integers(2560, 3700, 4)]
    trainer = new(x, loss=kind)
    for rows in np.split(np.arange(3700), sorted(cuts)):
        trainer.partial_fit(x[rows], y[rows]).predict(x[:3])
        trainer.save(tmp_path / "c")
        assert same_bits(SparsePerceptron.load(tmp_path / "c"), trainer)
        trainer = Trainer.load(tmp_path / "c") if len(rows) % 2 else pickle.loads(pickle.dumps(trainer))
    assert same_state(trainer, learned(x, y, loss=kind))


def test_nor_does_reading_after_a_block_that_only_added_to_the_sums():
    x, y = problem("sigmoid", 3584, 20)
    read, unread = (Trainer(20, 100, Constraints(nonzeros=2), "newton") for _ in range(2))
    models = [
        read.partial_fit(rows, own.repeat(1, 25)).model for rows, own in zip(x.split(512), y.split(512), strict=True)
    ]
    assert not same_bits(models[3], models[4])
    assert same_state(read, unread.partial_fit(x, y.repeat(1, 25)))


def test_an_interrupted_call_has_no_effect(monkeypatch):
    x, y = problem("softmax", inputs=600)
    trainer, solved, calls = learned(x[:700], y[:700]), definition.solved, iter([False, False, True])

    def interrupted(*arguments):
        if next(calls, False):
            raise KeyboardInterrupt
        return solved(*arguments)

    monkeypatch.setattr(definition, "solved", interrupted)
    with pytest.raises(KeyboardInterrupt):
        trainer.partial_fit(-x, y)
    assert same_state(trainer, learned(x[:700], y[:700]))
    assert same_state(trainer.partial_fit(x[700:], y[700:]), learned(x, y))


def test_a_fit_resumes_with_its_bits(tmp_path):
    x, y = problem("softmax", 900)

    def stop(trainer):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        new(x).fit(x, y, 5000, checkpoint=tmp_path / "c", callback=stop, callback_every=1300)
    with pytest.raises(ValueError, match="the data differ"):
        Trainer.load(tmp_path / "c").resume(x.flip(0), y)
    assert same_bits(Trainer.load(tmp_path / "c").resume(x, y), new(x).fit(x, y, 5000))


def test_the_stored_file_of_version_4_goes_on():
    x, y = problem("softmax", 2000, 12)
    trainer = Trainer.load(DATA / "version-4" / "newton-stream.safetensors").partial_fit(x[600:], y[600:])
    torch.testing.assert_close(trainer.model(x), learned(x, y).model(x), atol=0.01, rtol=0)


@pytest.mark.parametrize("count", [-1, 600.0])
def test_a_checkpoint_with_a_wrong_count_is_refused(count, tmp_path):
    with storage.read(DATA / "version-4" / "newton-stream.safetensors") as contents:
        contents.settings["trainer"]["streamed"] = count
        storage.write(tmp_path / "run", contents)
    with pytest.raises(ValueError, match="counts of rows"):
        Trainer.load(tmp_path / "run")


@pytest.mark.parametrize("kind", KINDS)
def test_the_streams_figures_are_those_of_the_model_before_each_block(kind):
    x, y = problem(kind, 2300)
    trainer, scores = learned(x[:512], y[:512]), []
    for rows, targets in zip(x[512:].split(512), y[512:].split(512), strict=True):
        scores.append(trainer.model(rows))
        trainer.partial_fit(rows, targets)
    scores, y, losses = torch.cat(scores), y[512:], torch.nn.functional
    if kind == "squared":
        assert trainer.stream_rmse == pytest.approx(losses.mse_loss(scores, y).sqrt().item(), rel=1e-4)
        assert trainer.stream_r2 == pytest.approx(1 - float(losses.mse_loss(scores, y) / y.var(0).mean()), abs=0.01)
    elif kind == "softmax":
        assert trainer.stream_log_loss == pytest.approx(losses.cross_entropy(scores, y).item(), rel=1e-4)
        assert trainer.stream_accuracy == pytest.approx((scores.argmax(1) == y).float().mean().item(), abs=1e-3)
    else:
        expected = losses.binary_cross_entropy_with_logits(scores, y.float())
        assert trainer.stream_log_loss == pytest.approx(expected.item(), rel=1e-4)


X, Y = problem("softmax", 20)
REFUSED = {
    "gap": lambda: new(X, Constraints(gap=1)),
    "shared_support": lambda: new(X, Constraints(nonzeros=3, shared_support=True)),
    "balance": lambda: new(X).partial_fit(X, Y, "rate"),
    "pocket": lambda: new(X).fit(X, Y, pocket=True),
    "torch ops": lambda: Trainer(40, 4, rule="newton", backend="numba"),
    "rule='logistic' has no such limit": lambda: Trainer(2**20, 4, rule="newton"),
    "fewer `nonzeros=`": lambda: Trainer(20_000, 100, rule="newton"),
    "NaN": lambda: learned(X / 0 * 0, Y),
    "out of range": lambda: learned(X, Y + 1),
    "add up to 1": lambda: learned(X, X[:, :4].sigmoid(), loss="softmax"),
    "first targets chose the softmax": lambda: learned(X, Y).partial_fit(X, X[:, :4]),
    "hinge": lambda: NewtonRule(loss="hinge"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_it_does_not_take_is_refused_by_name(cause):
    with pytest.raises(ValueError, match=cause):
        REFUSED[cause]()


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_leaves_the_device_and_a_call_reads_once(kind, device):
    x, y = problem(kind, 2700, 600)
    constraints, weights = Constraints(nonzeros=3, inhibitory=0.3, keep=0.9), torch.arange(2700) % 3 + 1.0
    expected = new(x, constraints).partial_fit(x, y, sample_weight=weights).model(x)
    with pretend_gpu() as counts:
        x, y, weights = (part.to(device) for part in (x, y, weights))
        trainer = new(x, constraints).fit_stream(zip(x.split(300), y.split(300), weights.split(300), strict=True))
        assert trainer.predict(x).device == x.device
        assert (counts["reads"], counts["bytes down"]) == (10, 0)
        new(x).fit(x, y, 1500, callback=lambda trainer: None)
        assert counts["bytes down"] == 0
        torch.testing.assert_close(trainer.model(x).cpu(), expected, atol=1e-3, rtol=0)


def test_the_callers_modes_change_nothing():
    x, y = problem("softmax", inputs=600)
    trainer, before = new(x), torch.get_rng_state()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
            trainer.partial_fit(x[:1700], y[:1700])
    finally:
        torch.set_float32_matmul_precision("highest")
    assert same_state(trainer.partial_fit(x[1700:], y[1700:]), learned(x, y))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("kind", "any_order"), [("softmax", False), ("sigmoid", True), ("squared", False)])
def test_the_step_is_one_graph_for_all_blocks(kind, any_order, monkeypatch):
    x, y = problem(kind, 2048, 600)
    options, graphs = {"constraints": Constraints(nonzeros=2, inhibitory=0.3), "any_order": any_order}, []
    expected = learned(x, y, **options)
    torch.compiler.reset()
    compiled = torch.compile(definition.step, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    monkeypatch.setattr(definition, "step", compiled)
    torch.testing.assert_close(learned(x, y, **options).model(x), expected.model(x), atol=1e-4, rtol=0)
    assert len(graphs) <= 2  # the first block's state is made of views


def test_ranks_learn_one_model_and_share_their_faults(tmp_path):
    worker = Path(__file__).with_name("newton_rank.py")
    processes = [subprocess.Popen([sys.executable, worker, str(rank), tmp_path]) for rank in range(3)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    outcomes = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(3)]
    for kind in KINDS:
        alone = learned(*problem(kind), loss=kind)
        assert all(same_bits(outcome[kind], alone) for outcome in outcomes)
    first, second = (outcome["beside DDP"] for outcome in outcomes[1:])
    assert same_bits(first, second) and has_planted_support(first)
    assert score(first, *problem("softmax")) > score(learned(*problem("softmax")), *problem("softmax")) - 0.01
    for outcome in outcomes:
        for cause, message in outcome["faults"].items():
            assert cause in message


@pytest.mark.parametrize("stream", ["", "--stream"])
@pytest.mark.parametrize(
    ("label", "figure", "least"), [("", "accuracy", 0.85), ("--label alcohol --ignore target", "r2", 0.5)]
)
def test_the_command_line(command, wine, stream, label, figure, least):
    line = f"train --data wine.csv --test wine.csv --rule newton {stream} {label} --checkpoint c --resume --json"
    for _ in range(2):
        status, output, errors = command(line)
        assert status == 0, errors
        assert json.loads(output)["test"][figure] > least
    assert Trainer.load("c").rule.name == "newton"
