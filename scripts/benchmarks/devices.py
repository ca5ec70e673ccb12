"""The back ends against each other on one device, from ten perceptrons to ten thousand."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparse_perceptron.constraints import Constraints
from sparse_perceptron.data.batch import checked, for_kernels
from sparse_perceptron.online.perceptron.backends import open_backend, preferred
from sparse_perceptron.online.perceptron.bank import Bank, Run
from sparse_perceptron.online.perceptron.torch import TensorBackend
from sparse_perceptron.online.perceptron.types import Backend
from sparse_perceptron.online.schedule import Schedule
from sparse_perceptron.rules import PaperRule
from sparse_perceptron.tables.formats.named import load_dataset

from .measuring import Options, print_table, seconds, side_by_side, verdict

_ENDLESS = 2**40
_WARM_TICKS = 2000  # of the fastest back end, since an untrained perceptron updates five times as often
_SECONDS = 0.3


def backends(options: Options) -> None:
    device, (train, _) = options.device, load_dataset("mnist")
    examples, kernel = for_kernels(checked(*train, None, 784), 10, device), preferred("auto", device)
    rates: dict[int, dict[str, float]] = {}
    for lanes in (10, 1000, 10_000):
        bank = Bank(PaperRule(), [Run(Constraints(gap=2.5), seed) for seed in range(lanes // 10)], 784, 10, device)
        job, state = bank.job(1 / 255, Schedule(_ENDLESS)), bank.start()
        data = bank.data(examples, job)
        fastest = open_backend(kernel, job, state, data.x, options.threads)
        fastest.feed(data)
        fastest.advance(_ENDLESS, _WARM_TICKS)
        contenders: dict[str, Backend] = {
            "eager": TensorBackend(job, fastest.state, compiled=False),
            "compiled": TensorBackend(job, fastest.state, compiled=True),
            kernel: fastest,
        }
        for backend in contenders.values():
            backend.feed(data)
        ticks = {name: _ticks_to_time(partial(_advance, backend)) for name, backend in contenders.items()}
        timed = {name: partial(_advance, backend, ticks[name]) for name, backend in contenders.items()}
        times = side_by_side(timed, options.rounds)
        rates[lanes] = {name: lanes * ticks[name] / float(np.median(times[name])) for name in contenders}
    header = ["perceptrons", *(f"{name}, million examples/s" for name in rates[10])]
    print_table(
        header, [(f"{lanes:,}", *(f"{rate / 1e6:.3g}" for rate in row.values())) for lanes, row in rates.items()]
    )
    if device.type == "cuda":
        speedup, peak = rates[10][kernel] / rates[10]["eager"], rates[10_000][kernel]
        rows = [
            ("Triton / eager at 10", f"{speedup:.0f}", verdict(speedup, least=50)),
            ("examples/s at 10,000", f"{peak:.3g}", verdict(peak, least=1e9)),
        ]
        print_table(["", "measured", "target"], rows)


def _advance(backend: Backend, ticks: int) -> int:
    backend.advance(_ENDLESS, ticks)
    return int(backend.counters.done.max())  # reading it waits for the device


def _ticks_to_time(advance: Callable[[int], int]) -> int:
    """Doubles until a call is slow twice, since the first time may be compilation."""
    ticks = 1
    while any(seconds(partial(advance, ticks)) < _SECONDS for _ in range(2)):
        ticks *= 2
    return ticks
