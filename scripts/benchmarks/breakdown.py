"""Where the time of the main job goes, with each part beside its floor on this machine.

The parts overlap on a core, and cannot be timed from within. So each is the difference of two runs of the real kernel,
of which one is kept from doing it. A floor is the part's cache lines or vector instructions at the best rate that a
loop of nothing else reaches, on the same threads.
"""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import torch

from sparse_perceptron import Constraints, PaperRule, Trainer, load_dataset
from sparse_perceptron.common.jit.lowering import CACHE_LINE
from sparse_perceptron.common.jit.simd import WIDTH, load, prefetch, total, zeros
from sparse_perceptron.common.threads import run_all
from sparse_perceptron.data.batch import checked, for_kernels
from sparse_perceptron.online.perceptron.bank import Bank, Run, begin
from sparse_perceptron.online.perceptron.numba import NumbaBackend
from sparse_perceptron.online.perceptron.numba.rows import cut_into_pieces
from sparse_perceptron.online.schedule import Schedule

from .measuring import Options, print_table, side_by_side

_GAP, _STEPS, _OUTPUTS = 2.5, 1_000_000, 10
_TICKS = 20_000
_CACHED_ROWS = 500
_NO_TIDYING = 2**62  # as a period
_FLOOR_ROUNDS = 1_000_000
# Vector instructions, without loads and stores: for each piece of a row, and for each vector of weights.
_CONVERTING, _SCORING, _LEARNING = 2, 1, 2
_NORM_AND_PULL, _LEAVING_GAP = 8, 16


def breakdown(options: Options) -> None:
    train, _ = load_dataset("mnist")
    rows = cut_into_pieces(train.x, 1.0, 1)
    pieces = float(np.diff(rows.spans).mean())
    filled_vectors = float(train.x.unfold(1, WIDTH, WIDTH).any(-1).sum(1).float().mean())
    lines = pieces / rows.pieces.shape[1] * rows.pieces.strides[0] / CACHE_LINE
    table = []
    for balance in ("sample", "rate"):
        trainer = Trainer(784, _OUTPUTS, Constraints(gap=_GAP), device="cpu").fit(*train, _STEPS, balance)
        examples, updates = _STEPS * _OUTPUTS, int(trainer.updates.sum())
        run = partial(_kernel_run, trainer, train.x, train.y, balance, options.threads)
        contenders: dict[str, Callable[[], None]] = {
            "cached": run(n_rows=_CACHED_ROWS, margin=-np.inf),
            "fetched": run(n_rows=len(train.x), margin=-np.inf),
            "learned": run(n_rows=_CACHED_ROWS, margin=np.inf, period=_NO_TIDYING),
            "tidied": run(n_rows=_CACHED_ROWS, margin=np.inf),
            "instruction": partial(run_all, [_add_vectors] * options.threads, options.threads),
            "line": _line_reader(int(lines * len(train.x)), options.threads),
        }
        times = {name: np.median(each) for name, each in side_by_side(contenders, 4 * options.rounds).items()}
        cached, fetched, learned, tidied = (times[name] / (_TICKS * _OUTPUTS) for name in list(contenders)[:4])
        instruction = times["instruction"] / (8 * _FLOOR_ROUNDS * options.threads)
        line = times["line"] / (_FLOOR_ROUNDS * options.threads)
        loads = examples if balance == "sample" else _STEPS * min(options.threads, _OUTPUTS)
        tidying = _NORM_AND_PULL * 784 / WIDTH + _LEAVING_GAP * filled_vectors
        parts = {
            "fetching rows": (examples * (fetched - cached), loads * lines * line),
            "scoring": (examples * cached, pieces * (loads * _CONVERTING + examples * _SCORING) * instruction),
            "step 1": (updates * (learned - cached), updates * pieces * (_CONVERTING + _LEARNING) * instruction),
            "steps 3 to 5": (updates * (tidied - learned), updates * tidying * instruction),
        }
        table += [(balance, name, f"{spent:.2f}", f"{floor:.2f}") for name, (spent, floor) in parts.items()]
    print_table(["balance", "part", "seconds", "floor"], table)


def _kernel_run(
    trainer: Trainer,
    x: torch.Tensor,
    y: torch.Tensor,
    balance: str,
    threads: int,
    *,
    n_rows: int,
    margin: float,
    period: int = 0,
) -> Callable[[], None]:
    """From the trainer's weights on. With a margin of -inf no example fails, and with inf all do."""
    bank = Bank(PaperRule(), [Run(trainer.constraints, 0)], 784, _OUTPUTS, torch.device("cpu"))
    job = bank.job(1 / 255, Schedule(2**40, balance))
    job = job._replace(plan=job.plan._replace(period=period))
    state = begin(bank.start())
    margins = torch.full_like(state.weights.margin, margin)
    weights = state.weights._replace(weight=trainer.model.weight.data[None], margin=margins)
    backend = NumbaBackend(job, state._replace(weights=weights), threads)
    backend.feed(bank.data(for_kernels(checked(x[:n_rows], y[:n_rows], None, 784), _OUTPUTS, bank.device), job))
    return partial(backend.advance, 2**40, _TICKS)


def _line_reader(n_lines: int, threads: int) -> Callable[[], None]:
    """Each thread reads lines at random, from as much memory as the rows take."""
    values = np.ones(n_lines * CACHE_LINE // 4, np.float32)
    places = np.random.default_rng(0).integers(n_lines, size=(threads, _FLOOR_ROUNDS // 8)) * (CACHE_LINE // 4)
    starts = np.minimum(places, len(values) - 8 * CACHE_LINE // 4)
    return partial(run_all, [partial(_read_lines, values, own) for own in starts], threads)


@numba.njit(nogil=True)
def _read_lines(values: np.ndarray, starts: np.ndarray) -> float:
    """Eight neighbours at a time, as in a row."""
    sums = zeros()
    for place in range(len(starts) - 8):
        prefetch(values, starts[place + 8], 128)
        sums = sums + load(values, starts[place], sums)
    return total(sums)


@numba.njit(nogil=True)
def _add_vectors(step: float = 0.5) -> float:
    """Eight chains, so that none waits for its last result."""
    a = zeros() + np.float32(step)
    b, c, d, e, f, g, h = a + 1.0, a + 2.0, a + 3.0, a + 4.0, a + 5.0, a + 6.0, a + 7.0
    for _ in range(_FLOOR_ROUNDS):
        a, b, c, d, e, f, g, h = a + step, b + step, c + step, d + step, e + step, f + step, g + step, h + step
    return total(a + b + c + d + e + f + g + h)
