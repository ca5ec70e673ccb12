"""The CPU kernel at the other vector width, and its cache among several processes."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from oracle import draw

from sparse_perceptron import Constraints, PaperRule
from sparse_perceptron.common.jit import kernel
from sparse_perceptron.common.jit.simd import WIDTH, store
from sparse_perceptron.online.perceptron.bank import Bank, Run
from sparse_perceptron.online.perceptron.numba import grouped
from sparse_perceptron.online.perceptron.numba.memory import _all_finite
from sparse_perceptron.online.perceptron.numba.steps import GROUP_LANES, _draws
from sparse_perceptron.online.schedule import Schedule

OTHER_WIDTH = """
import sys, pytest
from unittest import mock
from numba import config, njit
njit(lambda: 0)()  # fixes the real target
with mock.patch.object(config, "CPU_FEATURES", sys.argv[1]):
    from sparse_perceptron.common.jit import simd
assert simd.WIDTH == int(sys.argv[2])
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *sys.argv[3:]]))
"""


def test_the_other_width_passes_the_oracle_tests(tmp_path):
    """LLVM splits vectors that the processor lacks."""
    features, width = ("+avx512f", "16") if WIDTH == 8 else ("", "8")
    tests = [
        Path(__file__).with_name("test_oracle.py"),
        "-k",
        "numba and (each_schedule or printed or real_period) or in_blocks",
    ]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", OTHER_WIDTH, features, width, *tests], env=environment, check=True)


def test_a_vector_of_draws_carries_into_the_high_half_of_its_counters():
    fill = numba.njit(lambda words, key, first: store(words, 0, _draws(key, first)))
    words, key = np.empty(WIDTH, np.uint32), 0xFEDCBA98
    for first in (0, 2**31 - 3, 2**32 - WIDTH, 2**32 - WIDTH + 1, 2**32 - 1, 2**32, 7 * 2**32 - 3):
        fill(words, key, first)
        assert words.tolist() == [draw(key, first + place) for place in range(WIDTH)]


def first_of(values):
    return values[0]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b""), flip_a_bit, Path.unlink])
def test_a_damaged_cache_is_rebuilt(ending, damage, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def is_loaded():
        first_of.__qualname__ = "first_of"
        compiled = kernel(first_of)
        assert (compiled(np.array([3])), compiled(np.array([0.5]))) == (3, 0.5)
        return not compiled.stats.cache_misses

    assert [is_loaded(), is_loaded()] == [False, True]
    damage(next(tmp_path.rglob(f"*.{ending}")))
    was_unharmed = is_loaded()  # a bit of the index may mean nothing
    assert is_loaded() and (not was_unharmed or ending == "nbi")
    assert len(list(tmp_path.rglob("*.nbc"))) == 2 or ending == "nbi"


@pytest.mark.parametrize("count", [1, 15, 16, 33, 64])
def test_the_check_for_overflow_sees_its_values_and_no_others(count):
    values, scalars = np.full((1, 1, 100), np.nan, np.float32), np.zeros((1, 1), np.float32)
    values[..., :count] = 1
    assert _all_finite(scalars, values[..., :count])
    assert not _all_finite(scalars, values[..., : count + 1])


@pytest.mark.parametrize(("n_outputs", "threads"), [(2, 2), (10, 2), (10, 5), (100, 2)])
def test_a_shared_stream_keeps_all_threads_busy_with_groups_that_fit(n_outputs, threads):
    bank = Bank(PaperRule(), [Run(Constraints(), 0)], 5, n_outputs, torch.device("cpu"))
    grouping = grouped(bank.job(1.0, Schedule(10, balance="rate")), threads)
    assert sorted(grouping.order) == list(range(n_outputs))
    assert np.diff(grouping.group_starts).max() <= GROUP_LANES
    assert len(grouping.task_starts) > threads
