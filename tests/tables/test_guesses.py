"""What `fit` decides by itself, what it says about it, and how its model is read and used."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from sparse_perceptron import SparsePerceptron, evaluate, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(600, 4)), columns=list("abcd")).assign(town=RNG.choice(["New York", "Ely"], 600))
TABLE["y"] = 3 * TABLE.a + 5 * (TABLE.town == "Ely") + RNG.normal(size=600) / 2


def notes(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", ["volume", "label", "class"])
def test_the_rows_tell_a_count_from_numbered_classes(name):
    x = pd.DataFrame(RNG.random((1500, 3)), columns=list("abc"))
    count = (40 * x.a).astype(int).rename(name)
    assert fit(x, count, nonzeros=1, l2=1).loss == "squared"
    assert fit(x, count.map(dict(enumerate(RNG.permutation(40)))), nonzeros=1, l2=1).loss == "softmax"
    assert "suits counts" in notes(lambda: fit(x, count // 10, nonzeros=1, l2=1))


def test_years_are_no_id_but_a_running_number_is():
    x = pd.DataFrame({"when": np.arange(1950, 2020), "n": np.arange(70), "rain": RNG.normal(size=70)})
    assert fit(x, x.when / 10 + x.rain).input_names == ["when", "rain"]


def test_copies_of_a_row_do_not_fool_validation():
    x = RNG.normal(size=(80, 200))
    assert fit(x.repeat(3, 0), (x[:, 0] + x[:, 1] + RNG.normal(size=80)).repeat(3)).weight.count_nonzero() < 6
    codes = np.arange(600) % 12  # but equal rows of one category are no copies
    assert fit(pd.DataFrame({"k": [f"k{code}" for code in codes]}), codes**2 / 7).weight.count_nonzero() >= 8


def test_the_penalty_is_chosen_for_spectra(command):
    kind, grid = np.arange(400) % 4, np.linspace(0, 1, 80)
    peaks = np.exp(-(((grid - np.array([0.2, 0.4, 0.6, 0.8])[:, None]) / 0.05) ** 2))
    x = RNG.normal(size=(400, 1)) + 0.03 * peaks[kind] + 0.002 * RNG.normal(size=(400, 80))
    assert evaluate(fit(x[:60], kind[:60], nonzeros=4), x[60:], kind[60:]).accuracy > 0.98
    np.savez("rows.npz", x=x[:60], y=kind[:60])
    report = json.loads(command("fit --data rows.npz --nonzeros 4 --l2 1 --json")[1])
    assert report["config"]["l2"] == 1 and report["test"]["accuracy"] < 0.7


def test_the_scale_of_the_weights_changes_nothing():
    weights = RNG.random(600)
    torch.testing.assert_close(*(fit(TABLE, "y", sample_weight=weights * scale).weight for scale in (1e-4, 7)))


def test_it_says_what_is_wrong():
    model, x = fit(TABLE, "y"), TABLE.drop(columns="y")
    assert "another order" in notes(lambda: fit(x.sort_values("c"), TABLE.y, nonzeros=1))
    assert "another order" in notes(lambda: evaluate(model, x.sort_values("c"), TABLE.y))
    assert "read off 'b'" in notes(lambda: fit(x, x.b > 0.3, nonzeros=1))
    assert "read off 'b'" in notes(lambda: fit(x, np.exp(x.b), nonzeros=1))
    assert "no value of the column 'town'" in notes(lambda: model.predict(x.assign(town="Ayr")))
    assert not notes(lambda: evaluate(model, x, TABLE.y)) and "read off" not in notes(lambda: fit(TABLE, "y"))
    assert torch.equal(model.predict(x.assign(town=x.town.str.upper().str.replace(" ", ""))), model.predict(x))


def test_predict_needs_only_the_columns_in_use(command):
    model, few = fit(TABLE, "y", nonzeros=2), TABLE[["town", "a"]][:3]
    expected = model.predict(TABLE[:3])
    assert torch.equal(model.predict(few), expected) and torch.equal(model.predict(few.to_dict("records")), expected)
    with pytest.raises(ValueError, match=r"lacks the columns 'a', which"):
        model.predict(TABLE[["town", "b"]])
    model.save("model")
    few.to_csv("few.csv", index=False)
    assert json.loads(command("predict model --data few.csv --json")[1])["predictions"] == pytest.approx(
        expected.tolist()
    )


def test_evaluate_takes_several_targets():
    model = fit(TABLE, ["y", "b"], nonzeros=2)
    assert evaluate(model, TABLE, ["b", "y"]).r2 == evaluate(model, TABLE, TABLE[["y", "b"]]).r2


def test_the_summary_leads_with_the_strongest_and_gives_the_prediction():
    x = pd.DataFrame(
        {"lat": 47.5 + TABLE.a / 100, "area": (100 + 20 * TABLE.b).mask(TABLE.c > 1.5), "tiny": TABLE.d / 1e4}
    )
    model = fit(x, 1234.5 * x.lat + 2 * x.area.fillna(100) + 2e4 * x.tiny + TABLE.y / 99, nonzeros=3)
    first, _, _, *lines = model.summary().splitlines()
    shown = {name: float(weight) for weight, name in (line.split(None, 1) for line in lines)}
    assert list(shown) == ["(intercept)", "area", "lat", "tiny"] and "a missing area is filled in with" in first
    row = x.dropna()[:1]
    by_hand = shown.pop("(intercept)") + sum(weight * row[name].item() for name, weight in shown.items())
    assert by_hand == pytest.approx(float(model.predict(row)), abs=0.05)


def fitted(command, file, flags="--label y"):
    status, _, errors = command(f"fit --data {file} {flags} --nonzeros 1 --l2 0.001 --out model")
    assert status == 0, errors
    return SparsePerceptron.load("model")


LINE = pd.DataFrame({"a": np.arange(1, 81) / 8, "y": np.arange(1, 81) / 4})


@pytest.mark.parametrize("flags", ["", "--decimal comma"])
def test_a_workbook_has_typed_cells_and_hidden_sheets_and_may_be_strict(flags, command):
    with pd.ExcelWriter("book.xlsx") as book:
        LINE.assign(y=-LINE.y).to_excel(book, sheet_name="old", index=False)
        LINE.to_excel(book, sheet_name="data", index=False)
        book.book["old"].sheet_state, book.book.active = "hidden", 1
    with zipfile.ZipFile("book.xlsx") as usual, zipfile.ZipFile("strict.xlsx", "w") as strict:
        for name in usual.namelist():
            part = usual.read(name).replace(
                b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
            )
            strict.writestr(
                name,
                part.replace(
                    b"schemas.openxmlformats.org/officeDocument/2006/rel", b"purl.oclc.org/ooxml/officeDocument/rel"
                ),
            )
    for file, more, slope in [("book.xlsx", "", 2), ("strict.xlsx", "", 2), ("book.xlsx", "--sheet old", -2)]:
        assert float(fitted(command, file, f"--label y {flags} {more}").weight) == pytest.approx(slope, abs=1e-3)


def test_declared_values_and_date_formats_count(command, tmp_path):
    def arff(attribute, target, rows):
        lines = "".join(f"{a},{b}\n" for a, b in rows)
        (tmp_path / "t.arff").write_text(f"@relation r\n@attribute {attribute}\n@attribute y {target}\n@data\n{lines}")
        return "t.arff"

    regions = ["EU", "NA", "p\u3000q"] * 20
    LINE[:60].assign(y=pd.Categorical(regions)).to_parquet("t.parquet")
    for file in ("t.parquet", arff("a numeric", "{EU,NA,p\u3000q}", enumerate(regions))):
        assert fitted(command, file, "--label y --use a").class_names == regions[:3]
    codes = ["250.1", "250.10"]
    assert fitted(command, arff("a numeric", "{250.1,250.10}", enumerate(codes * 30)), "--use a").class_names == codes
    model = fitted(command, arff("code {250.1,250.10}", "{p,q}", [("250.1", "p"), ("250.10", "q")] * 30))
    assert model.predict_labels(pd.DataFrame({"code": ["250.10", "250.1"]})).tolist() == ["q", "p"]
    days = [(f"{day:%Y-%d-%m}", day.day_of_year + 0.5) for day in pd.date_range("2020", periods=366) if day.day <= 12]
    model = fitted(command, arff('d date "yyyy-dd-MM"', "numeric", days), "--numeric d")
    assert float(model.weight) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("ending", ["svm", "npz", "idx", "dta", "vw"])
def test_the_content_decides(ending, command):
    LINE.to_csv(f"table.{ending}", index=False)
    assert fitted(command, f"table.{ending}").input_names == ["a"]


def test_an_orange_table_has_three_header_rows(command, tmp_path):
    rows = [f"{'up' if a > 0 else 'down'}\t{a:.3f}\t{b:.3f}\t{int(c > 0)}" for a, b, c in RNG.normal(size=(90, 3))]
    (tmp_path / "genes.tab").write_text("\n".join(["kind\ta\tb\tc", "d\tcontinuous\tc\td", "class\t\tmeta\t", *rows]))
    model = fitted(command, "genes.tab", "")
    assert (model.class_names, model.input_names, model.n_inputs) == (["down", "up"], ["a", "c"], 3)
