"""Tables as they come, from the file to an exported model."""

import io
import json
import os
import sys
from pathlib import Path
from xml.etree import ElementTree

import arff
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from support import same_bits
from tables import customers

from sparse_perceptron import Constraints, SparsePerceptron, Trainer
from sparse_perceptron.common import storage

TABLE, LATER = customers(), customers(400, seed=1)


@pytest.fixture
def train(command):
    """Trains on a table or on text, and returns the model, the JSON result and the notes."""

    def run(table, flags="--nonzeros 8", **writing):
        Path("t.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False, **writing))
        status, output, errors = command(f"train --data t.csv --out m --json {flags}")
        assert status == 0, errors
        return SparsePerceptron.load("m"), json.loads(output), errors

    return run


def test_a_raw_table_needs_no_flag(train, command):
    model, result, notes = train(TABLE, "--checkpoint c --plot p.png")
    assert model.input_names == ["plan", "income", "remark", "humid"]
    for said in ("'customer_id' as ids", "'joined' as dates", "'country' as constant", "'nothing' as empty"):
        assert said in notes
    assert result["strongest_inputs"][0].keys() & {"remark: slow", "remark: very slow", "remark: good"}

    best = max(result["ladder"], key=lambda rung: rung["accuracy"])
    as_good = [
        rung["nonzeros"] for rung in result["ladder"] if rung["accuracy"] >= best["accuracy"] - best["standard_error"]
    ]
    assert result["config"]["constraints"] == {"nonzeros": as_good[0]} != {"nonzeros": result["ladder"][-1]["nonzeros"]}
    assert command("train --data t.csv --checkpoint c --resume --out again")[0] == 0
    assert same_bits(model, SparsePerceptron.load("again"))

    def by_hand(table, words):
        income = (table["income"].fillna(5e4) - 5e4) / 1e4
        return np.c_[
            pd.get_dummies(table["plan"]), income, table["income"].isna(), words.transform(table["remark"]).toarray()
        ]

    words = CountVectorizer().fit(TABLE["remark"])
    peer = (
        LogisticRegression().fit(by_hand(TABLE, words), TABLE["status"]).score(by_hand(LATER, words), LATER["status"])
    )
    assert (np.array(model.class_names)[model.predict(LATER)] == LATER["status"]).mean() > peer - 0.02


@pytest.mark.parametrize("flags", ["--nonzeros 8", "--rule latent --ignore remark --steps 2e4"])
def test_python_and_the_command_line_predict_alike(train, command, flags):
    model, result, _ = train(TABLE, flags)
    later = LATER.iloc[:, ::-1].assign(humid=LATER["humid"].where(LATER.index > 3)).replace({"plan": {"pro": "new"}})
    later.to_csv("later.csv", index=False, na_rep="?", sep=";", decimal=",")
    predictions = json.loads(command("predict m --data later.csv --json")[1])["predictions"]
    assert predictions == [model.class_names[index] for index in model.predict(later)]
    assert result["test"]["accuracy"] > 0.7


def test_probabilities(train, command):
    model, _, _ = train(TABLE)
    written = pd.read_csv(io.StringIO(command("predict m --data t.csv --proba")[1]))
    assert list(written) == ["status", "p(left)", "p(stayed)"]
    np.testing.assert_allclose(written.iloc[:, 1:], model.predict_proba(TABLE), atol=1e-6)


def test_the_encoder_sees_the_training_rows_alone(train):
    LATER.assign(plan="only here", income=1.0).to_csv("test.csv", index=False)
    plan, income, *_ = train(TABLE, "--nonzeros 3 --test test.csv")[0].encoder.columns
    assert plan.categories == ("basic plan", "free", "pro")
    assert income.fill == TABLE["income"].quantile(interpolation="lower")


def test_an_unseen_category_counts_as_none(train):
    model = train(pd.DataFrame({"city": list("abc") * 100, "label": [1, 0, 0] * 100}), "--nonzeros 3")[0]
    unseen, first = model(pd.DataFrame({"city": ["new", "a"]}))
    assert unseen == model.bias != first


def test_a_first_row_of_missing_values_is_no_header(train, command):
    train("NA,N/A,1\n" + "".join(f"{n % 7}.5,{n % 5}.5,{n % 2}\n" for n in range(99)), "--nonzeros 2")
    assert len(json.loads(command("predict m --data t.csv --json")[1])["predictions"]) == 100


def test_flags_overrule_the_reading(train):
    model, _, _ = train(TABLE, "--nonzeros 3 --ignore remark,4 --use customer_id --categorical humid --text plan")
    kinds = {column.name: column.kind for column in model.encoder.columns}
    assert kinds == {"customer_id": "number", "plan": "text", "humid": "category"}


RNG = np.random.default_rng(0)
COLUMNS = {
    "running": (np.arange(100) + 500, None),
    "shuffled row numbers": (RNG.permutation(100), None),
    "codes": ([f"P-{n:x}" for n in range(100)], None),
    "PassengerId": (RNG.permutation(9999)[:100], None),
    "days": ([f"{1 + n % 28}/3/2021 10:00" for n in range(100)], None),
    "valid": (RNG.permutation(99_999)[:100], "number"),
    "sorted area": (np.sort(RNG.permutation(99_999)[:100]), "number"),
    "shop_id": (np.arange(100) % 4, "number"),
    "truth": (np.arange(100) % 3 == 0, "number"),
    "holes": (["NA", "?", "null", "NaN", "", *(RNG.random(95).round(3))], "number"),
    "doors": (["2", "4", "5more"] * 33 + ["2"], "category"),
    "sentences": ([f"it was number {n}, they said" for n in range(100)], "text"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_kind_of_a_column(train, name):
    values, kind = COLUMNS[name]
    table = pd.DataFrame({name: values, "noise": RNG.random(100), "label": np.arange(100) // 50})
    model = train(table, "--nonzeros 1")[0]
    assert {column.name: column.kind for column in model.encoder.columns}.get(name) == kind


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("\n".join(f"{'abc'[n % 3]},{'xy'[n % 2]},{'pq'[n % 2]}" for n in range(40)), ["column 1", "column 2"]),
        (
            "cap,stem,kind\n" + "\n".join(f"{'abc'[n % 3]},{'xy'[n % 2]},{'pq'[n % 2]}" for n in range(40)),
            ["cap", "stem"],
        ),
        (",cap,kind\n" + "\n".join(f"{n},{'abc'[n % 3]},{'pq'[n % 2]}" for n in range(40)), ["cap"]),
        ("\n".join(f'{["ham", "spam"][n % 2]}\t"Call me, {n} times; or not' for n in range(40)), ["column 2"]),
        ("\n".join(f'"a good film,\nnumber {n} of all",{n % 2}' for n in range(40)), ["column 1"]),
        ("Cd4,CD4,label\n" + "\n".join(f"{n % 5},{n % 3},{n % 2}" for n in range(40)), ["Cd4", "CD4"]),
        ("\n".join(f"{n % 5},{n if n > 60 else ''},{n % 2}" for n in range(80)), ["column 1", "column 2"]),
    ],
    ids=["no header", "header", "index", "plain quotes", "line breaks", "letter case", "empty at first"],
)
def test_the_form_of_a_table_of_text(train, command, content, names):
    assert train(content + "\n", "--nonzeros 2 --use " + names[-1].replace(" ", "_"))[0].input_names == names
    assert len(json.loads(command("predict m --data t.csv --json")[1])["predictions"]) in (40, 80)


def test_a_table_without_a_header_is_matched_by_position(train, command):
    table = TABLE[["customer_id", "humid", "income", "status"]].assign(customer_id=np.arange(600))
    model, result, _ = train(table, header=False)
    assert set(result["strongest_inputs"][0]) <= {"column 2", "column 3", "column 3 is missing"}
    expected = model.predict(pd.read_csv("t.csv", header=None)).tolist()
    table.iloc[:, :3].to_csv("unlabelled.csv", header=False, index=False)
    predictions = json.loads(command("predict m --data unlabelled.csv --json")[1])["predictions"]
    assert predictions == [model.class_names[index] for index in expected]


def test_all_columns_with_stray_words_are_reported_at_once(command):
    table = TABLE.astype({"income": object, "humid": object})
    table.loc[5, "income"], table.loc[[70, 90], "humid"] = "unknown", "n.d."
    table.to_csv("t.csv", index=False)
    status, _, errors = command("train --data t.csv --test t.csv")
    assert (status, errors.count("error")) == (2, 1)
    assert "row 7, column 4 (income): 'unknown' is not a number; row 72, column 8 (humid): 'n.d.'" in errors


def test_rows_without_a_label_are_counted_and_weights_count(train):
    table = TABLE[["humid", "status"]].assign(w=np.where(TABLE["status"] == "left", 100, 1))
    table.loc[:6, "status"] = ["NA", "", "?", "null", "NaN", None, "N/A"]
    model, _, notes = train(table, "--weight w --label status")
    assert (model.class_names, model.input_names) == (["left", "stayed"], ["humid"])
    assert "left out 7 of its 600 rows" in notes
    assert model.predict_proba(table)[:, 0].min() > 0.95


def test_a_column_that_gives_the_label_away_is_pointed_out(train):
    assert (
        "can be read off 'twin'"
        in train(TABLE.assign(twin=TABLE["status"].str.upper()), "--label status --nonzeros 1")[2]
    )


def write_arff(table, path):
    kinds = [(name, "REAL" if table[name].dtype.kind in "if" else "STRING") for name in table]
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    Path(path).write_text("% A remark\n" + arff.dumps({"relation": "r", "attributes": kinds, "data": rows}))


@pytest.mark.parametrize(
    "write",
    [write_arff, pd.DataFrame.to_parquet, lambda table, path: table.to_excel(path, index=False, engine="openpyxl")],
    ids=["arff", "parquet", "xlsx"],
)
def test_other_formats_give_the_model_of_the_csv_file(train, command, write):
    expected = train(TABLE)[0]
    write(TABLE, "t.xlsx")  # the content decides
    assert command("train --data t.xlsx --nonzeros 8 --out other")[0] == 0
    assert same_bits(SparsePerceptron.load("other"), expected)
    assert command("predict m --data t.xlsx")[1] == command("predict m --data t.csv")[1]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"1 |f a:1 b\n-1 |f c\n", "Vowpal Wabbit"),
        (b"1 | 3:0.5 7:1\n-1 2.0 'tag| 4:1\n", "Vowpal Wabbit"),
        (b"<?xml version='1.0'?>", "XML"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"\x80\x04\x95", "pickle"),
        (b"\xd0\xcf\x11\xe0\xa1", "Excel"),
    ],
)
def test_a_foreign_format_is_named(command, content, name):
    Path("data").write_bytes(content)
    status, _, errors = command("train --data data")
    assert (status, len(errors.splitlines())) == (2, 1)
    assert name in errors


def test_standard_input(train, command, monkeypatch):
    expected = train(TABLE)[0]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("t.csv").read_bytes())))
    assert command("train --data - --nonzeros 8 --out piped")[0] == 0
    assert same_bits(SparsePerceptron.load("piped"), expected)


NUMBERS = TABLE[["income", "humid", "status"]]


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (NUMBERS, "--nonzeros 3"),
        (NUMBERS.assign(status=TABLE["plan"]), "--nonzeros 2"),
        (NUMBERS, "--rule latent --steps 1e4"),
        (NUMBERS.dropna(), "--binarize --steps 1e4"),
    ],
    ids=["one output", "softmax", "standardised", "binarised"],
)
def test_both_exports_give_the_models_scores(train, command, table, flags):
    model, raw = train(table, flags)[0], table.iloc[:, :2]
    assert command("export m --out m.onnx")[0] == command("export m --out w.csv")[0] == 0
    session = onnxruntime.InferenceSession("m.onnx")
    found = dict(
        zip([each.name for each in session.get_outputs()], session.run(None, {"x": raw.to_numpy("f4")}), strict=True)
    )
    np.testing.assert_allclose(found["scores"], model(raw), atol=1e-3)
    assert found["label"].tolist() == model.predict(raw).tolist()
    if model.logistic:
        np.testing.assert_allclose(found["probabilities"], model.predict_proba(raw), atol=1e-4)

    def values(name):
        column, *rest = name.split()
        if column not in raw:
            return 1
        return (
            raw[column].fillna(0) if not rest else raw[column].isna() if "is" in rest else raw[column] > float(rest[1])
        )

    weights = pd.read_csv("w.csv").groupby("class", sort=False)
    scores = [
        sum(row.weight * values(row.input) for row in rows.itertuples()) + 0 * raw["humid"] for _, rows in weights
    ]
    np.testing.assert_allclose(np.transpose(scores), model(raw), atol=1e-3)


def test_onnx_says_what_it_lacks_and_takes_any_width(train, command):
    train(TABLE)
    status, _, errors = command("export m --out m.onnx")
    assert (status, "'plan'" in errors, Path("m.onnx").exists()) == (2, True, False)
    x = np.random.default_rng(0).random((20, 2**16), np.float32)
    model = Trainer(2**16, 20, Constraints(nonzeros=2), "logistic", device="cpu").fit(x, x[:, :20] > 0.5, 40).model
    model.save("m")
    command("export m --out m.onnx")
    assert onnxruntime.InferenceSession("m.onnx").run(["label"], {"x": x})[0].tolist() == model.predict(x).tolist()
    assert Path("m.onnx").stat().st_size < 10_000


def test_users_text_stays_text(train, command, monkeypatch):
    table = (
        NUMBERS.rename(columns={"humid": "=1+\x1b[31m"})
        .replace({"stayed": "@\x1b[2J"})
        .assign(**{"id\x07 id": range(600)})
    )
    notes = train(table, "--nonzeros 3 --label status --plot p.svg")[2]
    ElementTree.parse("p.svg")
    command("export m --out w.csv")
    assert "'=1+\x1b[31m" in Path("w.csv").read_text()
    errors = command("train --data t.csv --label '\x1b[0m'")[2]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = command("predict m --data t.csv --proba")[1]
    assert "'@\\x1b[2J" in shown
    assert not {"\x1b", "\x07"} & set(notes + errors + shown)


def test_a_plot_survives_a_closed_output(command, monkeypatch):
    def closed(text):
        raise BrokenPipeError

    NUMBERS.to_csv("t.csv", index=False)
    monkeypatch.setattr(sys.stdout, "write", closed)
    monkeypatch.setattr(sys.stdout, "fileno", lambda: os.open(os.devnull, os.O_WRONLY))
    assert command("train --data t.csv --nonzeros 2 --plot p.png")[0] == 141
    assert Path("p.png").exists()


JSON_VALUES = st.sampled_from([None, True, -1, 0, 2, 250_000_000, 10**12, 1.5, "", "x", [], ["a"], [[]], {}, {"a": 1}])


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_a_model_file_that_lies_is_refused_in_one_line_or_works(train, command, data):
    if not Path("c").exists():
        train(TABLE[:100], "--nonzeros 4 --checkpoint c")
    with storage.read("c") as contents:
        arrays, place = dict(contents.arrays), contents.settings
    if data.draw(st.booleans()):
        name = data.draw(st.sampled_from(sorted(arrays)))
        spoil = [
            lambda a: a.ravel()[1:],
            lambda a: a * np.nan,
            lambda a: a[None],
            lambda a: ~a.astype(int),
            lambda a: a * 0,
        ]
        arrays[name] = data.draw(st.sampled_from(spoil))(arrays[name])
    else:
        while True:
            key = data.draw(st.sampled_from(list(place) if isinstance(place, dict) else range(len(place))))
            if not (place[key] and isinstance(place[key], dict | list) and data.draw(st.integers(0, 5))):
                break
            place = place[key]
        place[key] = data.draw(JSON_VALUES)
    storage.write("bad", contents._replace(arrays=arrays))
    for line in ("predict bad --data t.csv", "train --data t.csv --nonzeros 4 --checkpoint bad --resume"):
        status, _, errors = command(line)
        assert status == 0 or (status, errors.count("sparse-perceptron: error")) == (2, 1)


def test_a_nan_bias_is_refused(train):
    model = train(NUMBERS)[0]
    model.bias[0] = np.nan
    model.save("m")
    with pytest.raises(ValueError, match="bias holds something other than finite"):
        SparsePerceptron.load("m")


SAMPLES = [
    TABLE[:30].to_csv(index=False).encode(),
    b"".join(b"%d 1:0.5 %d:2e1 # a\n" % (n % 2, n + 2) for n in range(12)),
]
SPLINTERS = st.sampled_from(
    [b"", b",", b'"', b"\n", b"\r", b"\t", b";", b" ", b":", b"\xff", b"\0", b"1e999", b"-", b"?"]
)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), SPLINTERS), max_size=4),
    st.booleans(),
)
def test_a_mangled_file_is_refused_in_one_line_or_works(command, content, edits, stream):
    for share, length, splinter in edits:
        at = int(share**2 * len(content))
        content = content[:at] + splinter + content[at + length :]
    Path("data").write_bytes(content)
    status, _, errors = command("train --data data --nonzeros 2" + " --stream" * stream)
    assert status == 0 or (status, errors.count("sparse-perceptron: error")) == (2, 1)
