"""`expand=True`: hinges, parts of dates, and products."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from support import DATA

from sparse_perceptron import Constraints, SparsePerceptron, evaluate, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
HOMES = pd.DataFrame(
    {"sqft": RNG.uniform(500, 4000, 2000), "shore": RNG.integers(0, 2, 2000), "age": RNG.uniform(0, 90, 2000)}
)
HOMES["price"] = (HOMES.sqft - 2100).clip(0) * HOMES.shore + 9 * abs(HOMES.age - 40) + RNG.normal(0, 30, 2000)


@pytest.fixture(scope="module")
def model():
    return fit(HOMES[:1500], "price", expand=True)


def test_it_finds_bends_and_products_and_names_them_so_that_they_can_be_worked_by_hand(model):
    assert evaluate(model, HOMES[1500:], "price").r2 > 0.98 > 0.7 > evaluate(fit(HOMES, "price"), HOMES, "price").r2
    lines = [line.split(None, 1) for line in model.summary().splitlines()[3:]]
    assert re.fullmatch(r"max\(0, sqft - \d+\) . shore", lines[1][1])
    for row in HOMES[:5].to_dict("records"):
        terms = (
            float(weight) * eval(re.sub(r"\(intercept\)", "1", name).replace("\xd7", "*"), dict(row))
            for weight, name in lines
        )
        assert sum(terms) == pytest.approx(float(model.predict([row])), abs=1)


def test_it_is_an_ordinary_model_that_stays_tame_beyond_its_range(model, command):
    model.save("model")
    for copy in (SparsePerceptron.load("model"), pickle.loads(pickle.dumps(model)), model.compact()):
        torch.testing.assert_close(copy.predict(HOMES), model.predict(HOMES), rtol=1e-4, atol=0.01)
    assert torch.equal(model.predict(HOMES.iloc[:, :3].to_numpy()), model.predict(HOMES))
    assert model.predict(HOMES * 1000).abs().max() < 2 * HOMES.price.max()
    assert (
        command("export model --out w.csv")[0] == 0
        and "cannot hold the terms" in command("export model --out w.onnx")[2]
    )
    with pytest.raises(ValueError, match="linear layer cannot"):
        model.to_linear()


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S+02:00", "%d.%m.%Y %H:%M", "%m/%d/%y %H:%M"])
def test_a_date_gives_its_hour_and_its_weekday(form, command, rng):
    when = pd.date_range("2023-01-01", periods=2500, freq="h")
    cars = 900 * when.hour.isin([7, 8]) * (when.day_of_week < 5) + rng.normal(500, 20, 2500)
    table = pd.DataFrame({"when": when.strftime(form), "wind": rng.normal(size=2500), "cars": cars})
    table[:2000].to_csv("early.csv", index=False)
    table[2000:].to_csv("late.csv", index=False)
    with warnings.catch_warnings(action="always"):
        assert "--expand" in command("fit --data early.csv --nonzeros 1")[2]
    assert "when at hour 7" in command("fit --data early.csv --expand --out model")[1]
    assert json.loads(command("evaluate model --data late.csv --json")[1])["r2"] > 0.985  # the noise leaves 0.991


def test_classes_come_near_boosting_and_a_line_stays_a_line(rng):
    x = rng.normal(size=(2500, 4))
    y = (x[:, 0] * x[:, 1] > 0) + 1 * (abs(x[:, 2]) > 1)
    boosted = HistGradientBoostingClassifier(max_iter=30).fit(x[:2000], y[:2000]).score(x[2000:], y[2000:])
    models = fit(x[:2000], y[:2000], nonzeros=4), fit(x[:2000], y[:2000], expand=True, nonzeros=12)
    plain, expanded = (evaluate(model, x[2000:], y[2000:]).accuracy for model in models)
    assert expanded - plain > 2 / 3 * (boosted - plain) > 0.2
    assert "max(0, x[2] - " in models[1].summary()
    assert not fit(x[:300], x[:300, 0] + rng.normal(size=300), expand=True).encoder.terms
    with pytest.raises(ValueError, match="takes no inhibitory"):
        fit(x, y, expand=True, constraints=Constraints(inhibitory=0))


def test_a_stored_expanded_model_opens():
    stored = SparsePerceptron.load(DATA / "version-4" / "expanded.safetensors")
    assert evaluate(stored, HOMES, "price").r2 > 0.98
