"""Reading tables, and streaming a file into a model."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from sparse_perceptron.tables.formats.reader import read_file
from sparse_perceptron.tables.formats.source import ReadOptions, opened
from sparse_perceptron.tables.task import file_task

from .measuring import Options, print_table, side_by_side, spread
from .processes import peak_megabytes, run_python

_BYTES = 200e6


def files(options: Options) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _tables(Path(folder, "table.csv"), options)
        _stream(Path(folder), options)


def _repeated(path: Path, head: bytes, body: bytes, size: float) -> Path:
    with path.open("wb") as file:
        file.write(head)
        for _ in range(max(1, round(size / len(body)))):
            file.write(body)
    return path


def _tables(path: Path, options: Options) -> None:
    rng, rows = np.random.default_rng(0), []
    numbers = pd.DataFrame(rng.standard_normal((20_000, 50)).round(4)).add_prefix("x")
    mixed = numbers.iloc[:, :20].where(numbers > -2).join((numbers.iloc[:, 20:30] * 2).round().astype(str) + "-ish")
    wide = pd.DataFrame(rng.standard_normal((200, 50_000)).round(2)).add_prefix("x")
    for name, table, size in (
        ("200 MB of numbers", numbers, _BYTES),
        ("200 MB with categories and holes", mixed, _BYTES),
        ("200 rows of 50,000 columns", wide, 0),
    ):
        head, _, body = table.assign(kind=rng.choice(["a", "b"], len(table))).to_csv(index=False).partition("\n")
        _repeated(path, f"{head}\n".encode(), body.encode(), size)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            readers: dict[str, Callable[[], object]] = {
                "read": partial(_read, path),
                "all": partial(file_task, path, None, ReadOptions()),
            }
            ours, whole, peer = side_by_side(
                readers | {"pandas": partial(pd.read_csv, path)}, min(options.rounds, 3)
            ).values()
        rows.append((name, spread(peer), spread(ours / peer), spread(whole / peer)))
    print_table(
        ["", "`pandas.read_csv`, seconds", "reading, against that", "also typing, encoding and splitting"], rows
    )


def _read(path: Path) -> None:
    with opened(path) as source:
        read_file(source, ReadOptions())


def _stream(folder: Path, options: Options) -> None:
    x = sparse.random_array((20_000, 2**16), density=50 / 2**16, format="csr", rng=0)
    x.data = x.data.round(4)
    dump_svmlight_file(
        sparse.csr_matrix(x), np.sign(x @ np.cos(np.arange(2**16))), str(folder / "part"), zero_based=False
    )
    body = (folder / "part").read_bytes()
    as_wabbit = b"".join(line.replace(b" ", b" | ", 1) for line in body.splitlines(keepends=True))
    wabbit_rows = _repeated(folder / "data.vw", b"", as_wabbit, _BYTES * len(as_wabbit) / len(body))

    def command(size: float, rows: bytes = body) -> str:
        flags = [
            "train",
            "--stream",
            "--device",
            "cpu",
            "--data",
            str(_repeated(folder / f"{size}.svm", b"", rows, size)),
        ]
        return f"from sparse_perceptron.cli import main; assert main({flags}) == 0"

    tiny = b"".join(body.splitlines(keepends=True)[:50])
    long, short = command(_BYTES), command(_BYTES / 10)
    peer_flags = f"-d {wabbit_rows} --ftrl --l1 1 --loss_function logistic --quiet"
    peer = f"import vowpalwabbit; vowpalwabbit.Workspace({peer_flags!r}).finish()"
    runs = {"ours": partial(run_python, "-c", long), "start": partial(run_python, "-c", command(0, tiny))}
    ours, start, wabbit = side_by_side(runs | {"peer": partial(run_python, "-c", peer)}, options.rounds).values()
    row = (spread(ours), spread(start), spread(wabbit), spread(ours / wabbit), spread((ours - start) / wabbit))
    print_table(
        [
            "200 MB of svmlight: whole process, seconds",
            "of which starting",
            "Vowpal Wabbit",
            "ratio",
            "without starting",
        ],
        [row],
    )
    print_table(["peak MB for 20 MB", "for 200 MB"], [[f"{peak_megabytes(code):.0f}" for code in (short, long)]])
