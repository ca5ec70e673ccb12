"""Text in any script, and numbers as people write them."""

import numpy as np
import pandas as pd
import pytest

from sparse_perceptron import SparsePerceptron, fit
from sparse_perceptron.preprocessing.columns import TOKENISERS

pytestmark = pytest.mark.filterwarnings("ignore:fit. ")
RNG = np.random.default_rng(0)
VALUES = RNG.uniform(100, 9000, 60).round(2)


@pytest.mark.parametrize(
    ("filler", "words", "space"),
    [
        ("今天 我们 这个 那家 东西 时候 已经 还是", ("很棒", "糟糕"), ""),
        ("きょうは この ホテルの へやが とても でした あさ また", ("すてき", "ひどい"), ""),
        ("วันนี้ โรงแรม ห้อง มาก พนักงาน อาหาร เช้า ที่นี่", ("ดีเยี่ยม", "แย่จัง"), ""),
        ("यह वह घर अब सब कल जब मन", ("दिन", "दान"), " "),
        ("এই সেই ঘর এখন সব কাল যখন মন", ("দিন", "দান"), " "),
        ("இது அது வீடு இன்று நாளை மனம் ஒரு நல்ல", ("பால்", "புல்"), " "),
    ],
    ids=["Chinese", "Japanese", "Thai", "Hindi", "Bengali", "Tamil"],
)
def test_one_word_tells_the_class(filler, words, space, tmp_path):
    texts = [space.join(RNG.permutation([*RNG.choice(filler.split(), 6), words[row % 2]])) for row in range(160)]
    table = pd.DataFrame({"review": texts, "mood": ["good", "bad"] * 80})
    fit(table[:120], "mood", nonzeros=6).save(tmp_path / "m")
    assert SparsePerceptron.load(tmp_path / "m").predict_labels(table[120:]).tolist() == ["good", "bad"] * 20


def test_the_tokens_of_stored_models_stay():
    older, newer = TOKENISERS.values()
    assert older("दिन 很棒 Ok") == ["द", "न", "很棒", "ok", "द न", "न 很棒", "很棒 ok"]
    assert sorted(newer("दिन 很棒 Ok")) == sorted(["दिन", "很", "棒", "很棒", "ok"])


@pytest.mark.parametrize(
    ("form", "sign"),
    [
        ("${:,.2f}".format, 1),
        (lambda value: f"{value:.2f} €".replace(".", ","), 1),
        (lambda value: f"{value:,.2f}\u00a0zł".translate(str.maketrans(",.", " ,")), 1),
        ("{:.2f}%".format, 1),
        ("({:.2f})".format, -1),
        ("-£{:,.2f}".format, -1),
        ("{} months".format, 1),
        (
            lambda value: f"{value} كغ".translate(
                str.maketrans("0123456789.", "".join(map(chr, [*range(0x660, 0x66A), 0x66B])))
            ),
            1,
        ),
    ],
    ids=["dollars", "euros", "grouped", "percent", "brackets", "debt", "months", "Arabic"],
)
def test_a_column_with_one_unit_is_its_numbers(form, sign, tmp_path):
    table = pd.DataFrame({"amount": list(map(form, VALUES)), "y": 3 * VALUES + 5})
    fit(table[:50], "y", nonzeros=1, l2=0).save(tmp_path / "m")
    model = SparsePerceptron.load(tmp_path / "m")
    assert model.weight.item() == pytest.approx(3 * sign)
    np.testing.assert_allclose(model.predict(table[50:]), table["y"][50:], rtol=1e-6)


def test_mixed_units_are_reported_and_can_be_overruled():
    table = pd.DataFrame({"mass": [f"{value} {'kg' if value > 4000 else 'lb'}" for value in VALUES], "y": VALUES})
    with pytest.warns(UserWarning, match="mixes the units 'kg', 'lb', so it is not read as numbers"):
        fit(table, "y", nonzeros=1)
    assert fit(table, "y", nonzeros=1, l2=0, numeric="mass").weight.item() == pytest.approx(1)


def test_a_later_cell_in_another_unit_is_refused():
    model = fit(pd.DataFrame({"cost": [f"${value}" for value in VALUES], "y": VALUES}), "y", nonzeros=1)
    with pytest.raises(ValueError, match="row 1.*'5 €' is in '€'"):
        model.predict(pd.DataFrame({"cost": ["$5", "5 €"]}))
