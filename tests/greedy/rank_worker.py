"""One of three ranks. It fits each case on its own rows, and pickles what it got."""

import gc
import pickle
import sys
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
from problems import problem
from torch import distributed

from sparse_perceptron import Constraints, fit, fit_path
from sparse_perceptron.greedy.row_problem import RowProblem


def sorted_by_class(x, y):
    return x[y.argsort()], y[y.argsort()]


# x, y, the options, and the rows at which the next rank begins.
CASES = {
    "lacking classes": (*sorted_by_class(*problem("softmax")), {"balance": "rate"}, [20, 150]),
    "one is empty": (*problem("targets"), {"sample_weight": np.arange(300) % 3}, [0, 299]),
    "two ranks": (*problem("multi-label"), {"constraints": Constraints(inhibitory=0.5, shared_support=True)}, [70]),
    "wide": (*problem("sigmoid", 200, 900), {"l2": 1}, [100, 100]),
    "sharp rows": (*problem("softmax", 40_000, 30), {"l2": 1}, [30_000]),
}
X, Y = problem("softmax", 20, 5)
FAULTS = {
    "NaN": ({"x": X * np.nan}, "NaN"),
    "width": ({"x": X[:, 1:]}, "n_columns"),
    "budgets": ({"budgets": [1]}, "budgets"),
    "labels": ({"y": np.c_[Y, Y]}, "different number of columns"),
    "type": ({"constraints": "none"}, "onstraints"),
}


def traffic(repeats):
    """Repeated rows leave the search the same."""
    x, y = (part.repeat(repeats, 0) for part in problem("softmax"))
    with mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as all_reduce:
        fit_path(x, y, [3], l2=repeats, group=distributed.group.WORLD)
    return sum(call.args[0].nbytes for call in all_reduce.call_args_list)


def fault_in_mid_solve(rank):
    failing = mock.patch.object(RowProblem, "largest_harm", side_effect=MemoryError("on one rank"))
    try:
        with failing if rank == 1 else nullcontext():
            fit_path(X, Y, [2], group=distributed.group.WORLD)
    except MemoryError as error:
        return str(error)


def main(rank, folder):
    store = distributed.FileStore(str(folder / "store"), 3)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=3, timeout=timedelta(seconds=120))
    groups, outcomes = {3: distributed.group.WORLD, 2: distributed.new_group([1, 2])}, {}
    for name, (changes, _) in FAULTS.items():
        try:
            fit_path(**{"x": X, "y": Y, "budgets": [2]} | (changes if rank == 1 else {}), group=groups[3])
        except (ValueError, TypeError) as error:
            outcomes[name] = str(error)
    for name, (x, y, options, cuts) in CASES.items():
        size = len(cuts) + 1
        if (place := rank - (3 - size)) >= 0:
            rows = np.split(np.arange(len(x)), cuts)[place]
            own = {key: value[rows] if key == "sample_weight" else value for key, value in options.items()}
            outcomes[name] = fit_path(x[rows], y[rows], [1, 4], **own, group=groups[size])
    outcomes["in mid-solve"] = fault_in_mid_solve(rank)
    try:
        fit(X, Y, nonzeros=1 + (rank == 1), group=groups[3])
    except ValueError as error:
        outcomes["fit"] = str(error)
    outcomes["traffic"] = traffic(1), traffic(20)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcomes))
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
    gc.collect()  # the mocks hold the group, and a Gloo thread that outlives Python may abort the process
