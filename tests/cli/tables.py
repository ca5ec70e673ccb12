"""A made-up table with a column of every kind."""

import numpy as np
import pandas as pd


def customers(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    plan, income = rng.choice(["free", "basic plan", "pro"], rows), rng.normal(5e4, 1e4, rows).round(1)
    is_angry, is_hidden = rng.random(rows) < 0.3, rng.random(rows) < 0.15
    filler = [" ".join(words) for words in rng.choice([f"word{n}" for n in range(200)], (rows, 5))]
    score = (5e4 - income) / 5e3 * ~is_hidden + 3 * (plan == "free") + 4 * is_angry + 3 * is_hidden - 2.5
    return pd.DataFrame(
        {
            "customer_id": rng.permutation(10 * rows)[:rows],
            "joined": pd.date_range("2020-01-01", periods=rows).strftime("%Y-%m-%d"),
            "plan": plan,
            "income": np.where(is_hidden, np.nan, income),
            "remark": np.where(is_angry, "Very slow, ", "very good, ") + np.array(filler, object),
            "country": "NZ",
            "nothing": np.nan,
            "humid": rng.integers(0, 9, rows),
            "status": np.where(score + rng.normal(0, 0.5, rows) > 0, "left", "stayed"),
        }
    )
