"""Any two flags of `train` work together, unless this table says that they are refused."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

FLAGS = {
    "stream": "--stream",
    "weight": "--weight w",
    "resume": "--checkpoint c --resume",
    "test": "--test t.csv",
    "nonzeros": "--nonzeros 2",
    "gap": "--delta 1",
    "sign": "--inhibitory 0.5",
    "shared": "--shared-support --nonzeros 2",
    "balance": "--balance rate",
    "binarize": "--binarize",
    "ignore": "--ignore b",
    "regression": "--rule regression",
    "half-life": "--stream --half-life 50",
    "max-inputs": "--stream --max-inputs 100",
    "steps": "--steps 300",
}
STREAMS = ("stream", "half-life", "max-inputs")
REFUSED = {
    **{frozenset([each, "steps"]): "--steps does not go with --stream" for each in STREAMS},
    frozenset(["gap", "weight"]): "takes no gap",
    frozenset(["gap", "regression"]): "takes no gap",
    frozenset(["gap", "shared"]): "shared",
    frozenset(["gap", "half-life"]): "not a rate of the latent rule",
    frozenset(["gap", "max-inputs"]): "not a rate of the latent rule",
    frozenset(["balance", "regression"]): "--balance applies to classes",
}


@pytest.mark.parametrize("pair", list(itertools.combinations(FLAGS, 2)), ids=" and ".join)
def test_two_flags(command, pair):
    rng, y = np.random.default_rng(0), np.arange(60) % 2
    columns = {"a": rng.normal(size=60) + 6 * y, "b": rng.random(60), "c": rng.random(60), "w": 1 + rng.random(60)}
    pd.DataFrame(columns | {"label": y}).to_csv("t.csv", index=False)
    short = "" if set(pair) & {*STREAMS, "steps"} else "--steps 500"
    line = f"train --data t.csv --json {short} {FLAGS[pair[0]]} {FLAGS[pair[1]]}"
    status, output, errors = command(line)
    if cause := REFUSED.get(frozenset(pair)):
        assert (status, cause in errors) == (2, True), errors
        return
    assert status == 0, errors
    result = json.loads(output)
    if "resume" in pair:  # and now there is a checkpoint to go on from
        status, output, errors = command(line)
        assert status == 0, errors
        assert json.loads(output)["mean_weight"] == result["mean_weight"]
    assert result["steps"] in (60, 300, 500)
