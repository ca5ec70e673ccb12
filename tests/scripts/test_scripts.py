"""The fast parts of the figure and benchmark scripts. Nothing here judges a time."""

import pandas as pd
import pytest
from matplotlib import image

import benchmarks
import figures


def test_a_figure_comes_with_its_numbers(tmp_path):
    figures.main(["--quick", "--only", "4", "--out", str(tmp_path)])
    curves = pd.read_csv(tmp_path / "figure4_curves.csv")
    quenched = curves[curves["constraint"] == "keep"]
    assert quenched["capacity"].tolist() == pytest.approx((2 * quenched["strength"]).tolist(), rel=1e-4)
    assert image.imread(tmp_path / "figure4.png").std() > 0.05


def test_a_benchmark_prints_its_table(capsys):
    benchmarks.main(["--only", "theory", "--rounds", "1", "--threads", "1"])
    assert capsys.readouterr().out.count("at most 50") == 3
