import json
from pathlib import Path

import pytest
from matplotlib import image
from support import same_bits

from sparse_perceptron import Constraints, PaperRule, SparsePerceptron, Trainer, evaluate


def test_train_is_the_trainer(command, mnist):
    status, output, errors = command(
        "train --dataset mnist --constraint sign --delta 2 --beta 0.05 --steps 2e3 --seed 4 --out m --json"
    )
    trainer = Trainer(784, 10, Constraints(gap=2, inhibitory=0.2), PaperRule(beta=0.05), seed=4)
    trainer.fit(*mnist[0], 2000, pocket=True)
    result = json.loads(output)
    assert same_bits(SparsePerceptron.load("m"), trainer)
    assert result["test"]["balanced_accuracy"] == evaluate(trainer.model, *mnist[1]).balanced_accuracy
    assert (status, result["steps"], result["updates"]) == (0, 2000, trainer.updates.sum())
    assert {"train", "sparsity", "mean_weight", "train_seconds", "backend", "device", "config"} < result.keys()
    assert "examples/s" in errors


def test_sparsity_picks_the_latent_rule_and_binarize_stays_with_the_model(command, mnist):
    status, output, _ = command("train --dataset mnist --sparsity 0.9 --binarize --steps 3000 --out m --plot p.png")
    assert (status, output.splitlines()[0]) == (0, "latent rule, sparsity 0.9")
    (train, test), mean = mnist, next(line for line in output.splitlines() if line.startswith("mean"))
    model = Trainer(784, 10, Constraints(sparsity=0.9), "latent").fit(train.x > 127, train.y, 3000).model
    expected = evaluate(model, test.x > 127, test.y).balanced_accuracy
    assert mean.split()[2] == f"{expected:.4f}"
    assert json.loads(command("evaluate m --dataset mnist --json")[1])["balanced_accuracy"] == pytest.approx(
        expected, abs=1e-4
    )
    assert image.imread("p.png").std() > 0.1


def test_a_table_from_training_to_prediction(command, wine):
    status, output, errors = command("train --data wine.csv --steps 2e4 --out m --checkpoint c --plot p.svg")
    assert (status, output.splitlines()[0]) == (0, "latent rule, gap 1.1")
    assert "proline +" in next(line for line in output.splitlines() if line.startswith("Barolo"))
    assert "held out" in errors

    wine.iloc[:, -2::-1].rename(columns=str.upper).to_csv("new.csv", sep=";", decimal=",", encoding="utf-16")
    lines = command("predict m --data new.csv")[1].splitlines()
    assert (lines[0], set(lines[1:])) == ("target", {"Barolo", "'=Grignolino", "-1"})
    accuracy = (wine["target"] == [line.lstrip("'") for line in lines[1:]]).mean()
    assert json.loads(command("evaluate m --data wine.csv --json")[1])["accuracy"] == accuracy > 0.97
    assert command("predict c --data wine.csv --out p.csv")[1] == ""
    assert Path("p.csv").read_text().splitlines() == lines

    model = SparsePerceptron.load("m")
    assert [model.class_names[index] for index in model.predict(wine[model.input_names])] == [
        line.lstrip("'") for line in lines[1:]
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--seed 1", "seed 0, not 1"),
        ("--steps 600", "steps"),
        ("--delta 2", "constraints"),
        ("--beta 1", "rule"),
        ("--backend torch --device cpu", "backend"),
        ("--data other.csv", "data differ"),
    ],
)
def test_resuming_refuses_other_data_or_settings(command, wine, change, cause):
    wine.assign(ash=wine["ash"] * 2 + 1).to_csv("other.csv", index=False)
    line = "train --data wine.csv --steps 500 --checkpoint c --resume --device cpu"
    assert command(line)[0] == 0
    before = Path("c").read_bytes()
    status, _, errors = command(f"{line} {change}")
    assert (status, Path("c").read_bytes()) == (2, before)
    assert cause in errors


def test_evaluate_matches_a_data_sets_classes_by_name(command, mnist):
    train, test = mnist
    model = Trainer(784, 10).fit(train.x, 9 - train.y, 2000).model
    model.class_names = list("9876543210")
    model.save("m")
    result = json.loads(command("evaluate m --dataset mnist --json")[1])
    assert result["accuracy"] == evaluate(model, test.x, 9 - test.y).accuracy > 0.5


def test_capacity_both_ways(command):
    assert json.loads(command("capacity --delta 2.5 --json")[1])["capacity"] == pytest.approx(1.645849, abs=1e-6)
    assert "gap       2.500000" in command("capacity --gap-for-sparsity 0.6363591571")[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("train", "--data"),
        ("train --dataset mnist --data wine.csv", "either"),
        ("train --dataset minst", "choose from mnist"),
        ("train --data-dir .", "train-images-idx3-ubyte"),
        ("train --data none.csv", "no file"),
        ("train --data wine.csv --steps 1.5", "whole number"),
        ("train --data wine.csv --delta -1", "gap"),
        ("train --data wine.csv --constraint none --delta 1", "contradicts"),
        ("train --data wine.csv --rule paper --sparsity 0.5", "--rule latent"),
        ("train --data wine.csv --rule hebb", "rule"),
        ("train --data wine.csv --p-gap 0.5", "not a rate of the latent rule"),
        ("train --data wine.csv --label colour", "no column 'colour'"),
        ("train --data wine.csv --out no/m", "cannot write"),
        ("train --data wine.csv --out wine.csv", "overwrite"),
        ("train --data wine.csv --plot p.doc", ".png"),
        ("train --data wine.csv --resume", "--checkpoint"),
        ("train --data wine.csv --test wine.csv --device cuda:99", "cuda:99"),
        ("predict wine.csv --data wine.csv", "not a sparse-perceptron file"),
        ("sweep --data wine.csv --delta 1,,2 --out s", "comma_separated_list"),
        ("train --data wine.csv --ignore colour", "no column 'colour'"),
        ("train --data wine.csv --ignore target", "is the label"),
        ("train --data wine.csv --text ash --categorical ash", "named by --categorical"),
        ("train --data wine.csv --weight ash --rule latent", "--rule logistic"),
        ("train --data wine.csv --classes a,b", "--stream"),
        ("train --data wine.csv --stream --steps 9", "--steps does not go"),
        ("export m --out m.txt", ".onnx or .csv"),
        ("capacity --threshold 0.7", "capacity is 0"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(command, wine, line, cause):
    status, output, errors = command(line)
    assert (status, output, len(errors.splitlines())) == (2, "", 1)
    assert cause in errors
