"""`fit` on public tables, against dense scikit-learn."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sparse_perceptron import SparsePerceptron, fit
from sparse_perceptron.preprocessing.cells import as_dates, as_numbers
from sparse_perceptron.tables.formats.reader import read_file
from sparse_perceptron.tables.formats.source import ReadOptions, opened

from .measuring import Options, mean_and_sd, print_table, seconds, side_by_side, spread, verdict

_SEEDS = range(3)
_LABELS = {  # None where the reader finds it
    "boston.csv": "medv",
    "airquality.csv": "CO(GT)",
    "loans.csv": "Loan.Length",
    "hotel-zh.csv.gz": None,
    "steak-survey.csv": "Do you eat steak?",
    "ecommerce.xlsx": "Churn",
    "mushrooms.csv": "type",
    "bank-additional.csv": "y",
    "breast-cancer-wisconsin.data": None,
    "glass.data": None,
    "Vehicle.csv": None,
    "letterdata.csv": "letter",
    "mice-cortex.csv": "class",
    "diabetes.arff": None,
    "iris.parquet": None,
    "Raisin.xlsx": None,
}
_BENT_LABELS = {"kc-house.csv.gz": "price", "traffic.csv.gz": "traffic_volume", "peach-nir.csv.gz": "Brix"}
_LEAKS = ["Genotype", "Treatment", "Behavior", "How do you like your steak prepared?"]


def tables(options: Options) -> None:
    """The files are those of `_LABELS` that the folder in TABLES_DIR has."""
    folder, rows, differences, ratios = Path(os.environ.get("TABLES_DIR", ".")), [], [], []
    for name in filter(lambda name: (folder / name).exists(), _LABELS):
        with warnings.catch_warnings(action="ignore"):
            x, y = _read(folder / name)
            ours, peer, weights, peer_weights = np.transpose([_split_figures(x, y, seed) for seed in _SEEDS])
        rows.append((name, mean_and_sd(ours), mean_and_sd(peer), round(weights.mean()), round(peer_weights.mean())))
        differences.append((ours - peer).mean())
        ratios.append(weights.mean() / peer_weights.mean())
    if not rows:
        print(f"Set TABLES_DIR to a folder with some of these: {', '.join(_LABELS)}")
        return
    print_table(["accuracy or R²", "`fit`", "scikit-learn", "our weights", "its weights"], rows)
    print(f"mean difference {np.mean(differences):+.4f}, {verdict(np.mean(differences), least=-0.01)}")
    print(f"mean share of its weights {np.mean(ratios):.2f}, {verdict(np.mean(ratios), most=0.5)}")


def tables_expanded(options: Options) -> None:
    """`expand=True` beside the plain fit and boosting, which gets the hour, the weekday and the month of a date too."""
    folder = Path(os.environ.get("TABLES_DIR", "."))

    def row(name: str) -> list[object]:
        with warnings.catch_warnings(action="ignore"):
            x, y = _read(folder / name)
            plain, bent, boosted, terms, ratio = np.transpose([_expanded_figures(x, y, seed) for seed in _SEEDS])
        distance = (boosted - plain).mean()
        closed = f"{(bent - plain).mean() / distance:.2f}" if distance > 0.05 else ""
        return [name, *map(mean_and_sd, (plain, bent, boosted)), closed, round(terms.mean()), f"{ratio.mean():.1f}"]

    names = [name for name in _BENT_LABELS | _LABELS if (folder / name).exists() and name != "hotel-zh.csv.gz"]
    print_table(
        ["accuracy or R²", "plain", "expanded", "boosting", "share closed", "terms", "time over plain"], map(row, names)
    )


def _expanded_figures(x: pd.DataFrame, y: pd.Series, seed: int) -> tuple[float, float, float, int, float]:
    train, test = train_test_split(np.arange(len(y)), test_size=0.25, random_state=seed)
    models: list[SparsePerceptron] = []
    plain_time, bent_time = (
        seconds(lambda expand=expand: models.append(fit(x.iloc[train], y.iloc[train], seed=seed, expand=expand)))  # type: ignore[misc]
        for expand in (False, True)
    )
    is_regression, columns = models[0].loss == "squared", models[1].encoder.columns or ()
    y, score = (y.str.replace(",", ".").astype(float), r2_score) if is_regression else (y, accuracy_score)
    clean = pd.get_dummies(_for_the_peer(x, models[0])[0]).to_numpy(float)
    clean = np.hstack([clean, *(as_dates(x[column.name], column.unit) for column in columns if column.kind == "date")])
    peer = (HistGradientBoostingRegressor if is_regression else HistGradientBoostingClassifier)(random_state=seed)
    boosted = score(y.iloc[test], peer.fit(clean[train], y.iloc[train]).predict(clean[test]))
    plain, bent = (score(y.iloc[test], model.predict_labels(x.iloc[test])) for model in models)
    return plain, bent, boosted, int(models[1].weight.count_nonzero(1).max()), bent_time / plain_time


def tables_speed(options: Options) -> None:
    rng, rows = np.random.default_rng(0), []
    values = rng.normal(size=(100_000, 50))
    numbers = pd.DataFrame(values * 10.0 ** rng.uniform(-2, 3, 50)).add_prefix("x")
    words = pd.DataFrame(values[:, 40:].round().astype(int)).add_prefix("c").astype(str) + "-ish"
    mixed = numbers.iloc[:, :40].where(rng.random((100_000, 40)) > 0.02).join(words)
    for name, x, useful in (("numbers", numbers, 10), ("numbers", numbers, 50), ("with categories, holes", mixed, 10)):
        y = rng.random(len(x)) < expit(values[:, :: 50 // useful] @ rng.normal(size=useful))
        peer = make_pipeline(StandardScaler() if x is numbers else _preparation(x, []), LogisticRegression())
        with warnings.catch_warnings(action="ignore"):
            contenders = {"ours": partial(fit, x, y), "peer": partial(peer.fit, x, y)}
            ours, theirs = side_by_side(contenders, min(options.rounds, 3)).values()
        rows.append((name, useful, spread(ours), spread(ours / theirs, 1), verdict(ours / theirs, most=20)))
    print_table(["100,000 rows of 50 columns", "useful", "seconds", "against `LogisticRegression`", "target"], rows)


def _read(path: Path) -> tuple[pd.DataFrame, pd.Series]:
    with opened(path) as source:
        data = read_file(source, ReadOptions(label=(_LABELS | _BENT_LABELS)[path.name]))
    y = pd.Series(data.labels, name=data.reading.label_name)
    x = data.x.drop(columns=_LEAKS, errors="ignore")
    x = x.astype(dict.fromkeys(x.select_dtypes("category"), object))  # which is how the reader holds all text
    x = x.iloc[:, 1:] if path.suffix == ".data" else x  # an id
    return x[y != ""], y[y != ""]


def _split_figures(x: pd.DataFrame, y: pd.Series, seed: int) -> tuple[float, float, int, int]:
    """Both test scores, and both counts of weights."""
    train, test = train_test_split(np.arange(len(y)), test_size=0.25, random_state=seed)
    model = fit(x.iloc[train], y.iloc[train], seed=seed)
    ours, (clean, texts) = model.predict_labels(x.iloc[test]), _for_the_peer(x, model)
    if model.loss == "squared":
        y, score, solver = y.str.replace(",", ".").astype(float), r2_score, RidgeCV(np.logspace(-2, 3, 6))
    else:
        folds = KFold(3, shuffle=True, random_state=seed)
        score, solver = accuracy_score, GridSearchCV(LogisticRegression(), {"C": [0.1, 1, 10, 100]}, cv=folds)
    peer = make_pipeline(_preparation(clean, texts), solver).fit(clean.iloc[train], y.iloc[train])
    dense = getattr(solver, "best_estimator_", solver).coef_
    scores = score(y.iloc[test], ours), score(y.iloc[test], peer.predict(clean.iloc[test]))
    return *scores, len(model.compact().values), dense.size


def _for_the_peer(x: pd.DataFrame, model: SparsePerceptron) -> tuple[pd.DataFrame, list[str]]:
    """It gets the columns as we have told them apart, with ids dropped and units taken off."""
    columns, notation = model.encoder.columns or (), model.encoder.reading.notation
    clean = {
        column.name: as_numbers(x[column.name], notation, column.style)
        if column.kind == "number"
        else x[column.name].astype(object).fillna("").astype(str).to_numpy()
        for column in columns
    }
    return pd.DataFrame(clean), [column.name for column in columns if column.kind == "text"]


def _preparation(x: pd.DataFrame, texts: list[str]) -> Any:
    numbers = list(x.select_dtypes("number"))
    return make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore"), [name for name in x if name not in numbers + texts]),
        *((TfidfVectorizer(analyzer="char", ngram_range=(1, 2), min_df=2), name) for name in texts),
    )
