"""The figures of Baig and Stepanyants, redrawn. Each maker returns a figure and the tables behind it."""

import argparse
import time
from importlib import import_module
from pathlib import Path

_MAKERS = {
    "1": ("exact", "storage_chance"),
    "3": ("replica", "constraints_one_by_one"),
    "4": ("replica", "capacity_against_sparsity"),
    "5": ("mnist", "online_learning"),
    "S1": ("exact", "solvers_over_theory"),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Redraw the paper's figures, and write the numbers behind them.")
    parser.add_argument("--quick", action="store_true", help="fewer samples, seeds and steps")
    parser.add_argument(
        "--only", nargs="+", choices=_MAKERS, default=list(_MAKERS), metavar="FIGURE", help="1 3 4 5 S1"
    )
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help="(default: figures)")
    options = parser.parse_args(arguments)
    from sparse_perceptron import plots
    from sparse_perceptron.common.files import write_atomically

    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")
    for name in options.only:
        started, (module, maker) = time.perf_counter(), _MAKERS[name]
        figure, tables = getattr(import_module(f".{module}", __name__), maker)(options.quick)
        plots.save(figure, options.out / f"figure{name}.png")
        for part, table in tables.items():
            content = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
            write_atomically(options.out / f"figure{name}_{part}.csv", content.encode())
        print(f"{options.out / f'figure{name}.png'} ({time.perf_counter() - started:.0f} s)")
