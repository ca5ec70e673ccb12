"""One table in many layouts gives one model, and `predict` gives one answer for each row."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import same_bits

from sparse_perceptron import SparsePerceptron
from sparse_perceptron.tables.formats import body

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"dose": RNG.normal(size=60).round(3), "due date": RNG.choice(["1", "2", "x y"], 60)})
TABLE["class"] = np.where(TABLE["dose"] + (TABLE["due date"] == "2") > 0.3, "ill", "well")


@pytest.fixture
def fitted(command):
    def run(name, flags=""):
        status, _, errors = command(f"fit --data {name} --label class --nonzeros 2 --out m {flags}")
        assert status == 0, errors
        return SparsePerceptron.load("m")

    return run


def predictions(command, text, flags=""):
    Path("later.txt").write_text(text)
    status, output, errors = command(f"predict m --data later.txt --json {flags}")
    assert status == 0, errors
    return json.loads(output)["predictions"]


def as_sheets(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"column": list(TABLE), "meaning": "a note"}).to_excel(book, sheet_name="About", index=False)
        TABLE.to_excel(book, sheet_name="Data", index=False)


def as_arff(path):
    head = "% a\n@RELATION r\n@attribute dose integer % mg\n@attribute 'due date'\t{1, 2, 'x y'}\n"
    rows = "".join(f"{dose}\t'{due}',{kind}, {{1}} % seen\n" for dose, due, kind in TABLE.values)
    path.write_text(f"{head}@attribute class {{ill,well}}\n@data\n{rows}")


def as_survey(path):
    path.write_text("dose,due date,class\nResponse,Response,Response\n" + TABLE.to_csv(index=False, header=False))


LAYOUTS = {
    "sheets": (as_sheets, ""),
    "a named sheet": (as_sheets, "--sheet Data"),
    "JSON Lines": (lambda path: TABLE.to_json(path, orient="records", lines=True), ""),
    "a JSON array": (lambda path: TABLE.to_json(path, orient="records"), ""),
    "tildes": (lambda path: TABLE.to_csv(path, sep="~", index=False), "--delimiter ~"),
    "transposed": (lambda path: TABLE.T.to_csv(path, header=False), "--transpose"),
    "ARFF": (as_arff, ""),
    "a survey": (as_survey, ""),
    "a named index": (lambda path: TABLE.set_index("dose").to_parquet(path), ""),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_model_of_the_plain_file(fitted, command, layout):
    write, flags = LAYOUTS[layout]
    TABLE.to_csv("plain.csv", index=False)
    write(Path("t"))
    assert same_bits(fitted("plain.csv"), model := fitted("t", flags))
    assert json.loads(command("predict m --data t --json")[1])["predictions"] == model.predict_labels(TABLE).tolist()


def test_a_label_that_is_a_row_gets_a_hint(command):
    TABLE.T.to_csv("t.csv")
    assert "--transpose" in command("fit --data t.csv --label class")[2]


def test_the_columns_under_one_question_get_its_name(fitted):
    rows = "".join(f"{kind},{'Tea' * (kind == 'ill')},{'Milk' * (dose > 0)}\n" for dose, _, kind in TABLE.values)
    Path("t.csv").write_text(f"class,Drinks?,\nResponse,Tea,Milk\n{rows}")
    assert fitted("t.csv").input_names == ["Drinks?: Tea", "Drinks?: Milk"]


def test_parquet_keeps_its_types(fitted):
    more = {"code": pd.Categorical(RNG.choice([10, 20, 99], 60)), "wait": pd.to_timedelta(RNG.random(60), "s")}
    TABLE.assign(**more, vector=list(RNG.random((60, 2)))).to_parquet("t")
    kinds = {column.name: column.kind for column in fitted("t").encoder.columns}
    assert [kinds[name] for name in ("code", "wait", "vector[1]")] == ["category", "number", "number"]


def test_the_weights_of_an_arff_file_count(fitted):
    rows = "0,a,{9}\n0,b\n1,a\n1,b,{9}\n" * 10
    Path("t").write_text(f"@relation r\n@attribute x real\n@attribute class {{a,b}}\n@data\n{rows}")
    assert fitted("t").predict_proba([[1]])[0, 1] == pytest.approx(0.9, abs=0.05)


def test_a_row_of_empty_cells_gets_its_answer(fitted, command):
    TABLE.assign(dose=TABLE["dose"].mask(TABLE.index == 3)).to_csv("t.csv", index=False)
    fitted("t.csv")
    assert predictions(command, "dose,due date\n,\n9,1\n,\n-9,1\n,\n")[1::2] == ["ill", "well"]


def test_one_column_of_text_stays_whole(fitted, command):
    filler = [" ".join(words) for words in RNG.choice(["the", "parcel", "service", "was", "staff", "today"], (60, 4))]
    notes = np.char.add(filler, [" great", " rude"] * 30)
    pd.DataFrame({"note": notes, "class": ["good", "bad"] * 30}).to_csv("t.csv", index=False)
    fitted("t.csv")
    assert predictions(command, 'note\nthe parcel was great\n""\nrude, very rude\n')[::2] == ["good", "bad"]
    assert predictions(command, "staff rude\nparcel great\n", "--header no") == ["bad", "good"]


NUMBERS = st.one_of(
    st.floats(-1e9, 1e9).map(repr),
    st.from_regex(r"[-+ ]?0{0,20}[0-9]{1,20}(\.[0-9]{0,20})?([eE]-?[0-9])? ?", fullmatch=True),
    st.sampled_from(["", "NA", "nan", "-nan", "NAN", "inf", "-Infinity", "?", "0x10", "1_0", "true", '"7"', "1d2"]),
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(NUMBERS)
def test_a_cell_reads_the_same_without_pyarrow(command, monkeypatch, cell):
    if not Path("m").exists():
        Path("t.csv").write_text(
            "a,b,y\n" + "".join(f"{row / 7},{row % 3},{row / 7}\n" for row in range(30)) + ",1,2\n"
        )
        command("fit --data t.csv --nonzeros 3 --out m")
    Path("later.csv").write_text(f"a,b\n1.5,1\n{cell},2\n2.5,1\n")
    with monkeypatch.context() as patch:
        patch.setattr(body, "find_spec", lambda name: None)
        without = command("predict m --data later.csv")
    assert command("predict m --data later.csv") == without


@pytest.mark.parametrize("line", ["train", "train --stream", "sweep --seeds 1 --nonzeros 1 --out s", "fit"])
def test_a_price_is_a_regression_for_every_command(command, line):
    TABLE.assign(price=(200 + 30 * TABLE["dose"]).round() * 1000).to_csv("t.csv", index=False)
    status, output, notes = command(f"{line} --data t.csv --test t.csv --label price --json")
    result = json.loads(output)
    assert (status, "regression" in notes) == (0, True)
    assert (result["results"][0]["test_r2"] if "results" in result else result["test"]["r2"]) > 0.8


@pytest.mark.parametrize("line", ["train --delta 1 --steps 1e3", "train --stream", "fit", "evaluate m"])
def test_every_report_shows_the_baseline_and_warns(command, line):
    pd.DataFrame({"a": np.arange(100) // 10 / 7, "y": np.arange(100) % 10 == 5}).to_csv("t.csv", index=False)
    command("fit --data t.csv --nonzeros 1 --out m")
    _, output, notes = command(f"{line} --data t.csv --json")
    assert json.loads(output)["baseline"]["accuracy"] == pytest.approx(0.9)
    assert "no better than always giving the commonest class" in notes
    assert "baseline" in command(f"{line} --data t.csv")[1]
