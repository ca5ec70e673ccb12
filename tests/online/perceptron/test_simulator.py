"""The PTX simulator, on tiny kernels with known answers, and faulty ones that must be caught."""

from types import SimpleNamespace

import pytest
import torch
from support import needs_simulator

triton = pytest.importorskip("triton")
tl = triton.language
pytestmark = needs_simulator

from ptx import ORDERS, FaultError, UnsupportedError, launch, simulated_gpu  # noqa: E402


@triton.jit
def axpy(x, y, out, a, n, block: tl.constexpr, masked: tl.constexpr = True):
    i = tl.program_id(0) * block + tl.arange(0, block)
    inside = i < n if masked else i >= 0
    tl.store(out + i, a * tl.load(x + i, inside) + tl.load(y + i, inside, eviction_policy="evict_last"), inside)


@triton.jit
def softmax(x, out, n, block: tl.constexpr):
    i = tl.arange(0, block)
    v = tl.load(x + tl.program_id(0) * n + i, i < n, -float("inf"))
    e = tl.exp(v - tl.max(v))
    tl.store(out + tl.program_id(0) * n + i, e / tl.sum(e), i < n)


@triton.jit
def tile(x, rows, w, scores, first, turned, running, r: tl.constexpr, c: tl.constexpr):
    i, j = tl.arange(0, r), tl.arange(0, c)
    values = tl.load(x + tl.load(rows + i)[:, None] * c + j[None, :])
    score = tl.sum(values.to(tl.float32) * tl.load(w + j)[None, :], 1)
    tl.store(scores + i, score)
    tl.store(first, tl.argmax(score, 0))
    tl.store(turned + j[:, None] * r + i[None, :], tl.trans(values))
    tl.store(running + j, tl.cumsum(tl.sum(values.to(tl.int32), 0), 0))


@triton.jit
def shuffle_about(x, index, gathered, ordered, bins, top, n: tl.constexpr):
    i = tl.arange(0, n)
    v, k = tl.load(x + i), tl.load(index + i)
    tl.store(gathered + i, tl.gather(v, k, 0))
    tl.store(ordered + i, tl.sort(v))
    tl.atomic_add(bins + k % 8, v)
    tl.atomic_max(top, tl.max(k) + tl.program_id(0))


@triton.jit
def pipelined(x, out, n, block: tl.constexpr):
    i, total = tl.arange(0, block), tl.zeros((block,), tl.float32)
    for row in tl.range(n, num_stages=3):
        total = total * 2 + tl.load(x + row * block + i)
    tl.store(out + i, total)


@triton.jit
def integers(a, b, out, n: tl.constexpr):
    i = tl.arange(0, n)
    x, y = tl.load(a + i), tl.load(b + i)
    results = (
        x // y,
        x % y,
        x >> (y & 7),
        x << (y & 7),
        tl.abs(x),
        tl.minimum(x, y),
        x * y,
        (x << 3) >> 5,
        (x.to(tl.float32) / 4).to(x.dtype),
        x.to(tl.int8).to(x.dtype),
    )
    for k in tl.static_range(len(results)):
        tl.store(out + k * n + i, results[k])


@triton.jit
def reverse_in_place(x, n: tl.constexpr, barrier: tl.constexpr):
    i = tl.arange(0, n)
    v = tl.load(x + i)
    if barrier:
        tl.debug_barrier()
    tl.store(x + n - 1 - i, v)


@triton.jit
def per_thread(out, source: tl.constexpr):
    i = tl.arange(0, 32)
    tl.store(out + i, tl.inline_asm_elementwise(source, "=r,r", [i], tl.int32, False, 1))


def edited(kernel, old, new):
    assert old in kernel.asm["ptx"]
    ptx = kernel.asm["ptx"].replace(old, new)
    return SimpleNamespace(asm={"ptx": ptx}, src=kernel.src, metadata=kernel.metadata, name=kernel.name)


def whole_numbers(*shape, dtype=torch.float32):
    return torch.randint(0, 100, shape, generator=torch.Generator().manual_seed(shape[0])).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.float64])
def test_masked_vectors(dtype):
    x, y, out = whole_numbers(1008, dtype=dtype), torch.ones(1008, dtype=dtype), torch.zeros(1008, dtype=dtype)
    with simulated_gpu() as counts:
        axpy[(2,)](x, y, out, 0.5, 1008, 512)
    assert torch.equal(out, 0.5 * x + y)
    assert counts["global_loads"] == (32 if dtype == torch.float64 else 16)


@pytest.mark.parametrize("order", ORDERS)
def test_reductions(order):
    x, out = whole_numbers(3, 777) / 10, torch.zeros(3, 777)
    with simulated_gpu(order=order) as counts:
        softmax[(3,)](x, out, 777, 1024)
    assert torch.allclose(out, x.softmax(1), rtol=1e-5, atol=0)
    assert counts["barriers"] and counts["shuffles"]


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32])
def test_tiles(architecture, dtype):
    x, rows, w = whole_numbers(100, 64, dtype=dtype), whole_numbers(32, dtype=torch.int64), whole_numbers(64) - 50
    outputs = torch.zeros(32), torch.zeros(1).int(), torch.zeros(64, 32, dtype=dtype), torch.zeros(64).int()
    with simulated_gpu(architecture, order="random"):
        tile[(1,)](x, rows, w, *outputs, 32, 64)
    scores = x[rows].float() @ w
    expected = scores, scores.argmax(), x[rows].T, x[rows].int().sum(0).cumsum(0)
    assert all((a == b).all() for a, b in zip(outputs, expected, strict=True))


def test_gather_sort_and_atomics():
    x, index = whole_numbers(256) - 50, whole_numbers(256, dtype=torch.int32).flip(0)
    gathered, ordered, bins, top = torch.zeros(256), torch.zeros(256), torch.zeros(8), torch.zeros(1).int()
    with simulated_gpu(order="reverse"):
        shuffle_about[(3,)](x, index, gathered, ordered, bins, top, 256)
    assert torch.equal(gathered, x[index])
    assert torch.equal(ordered, x.sort().values) and top == index.max() + 2
    assert torch.equal(bins, torch.zeros(8).index_add(0, index % 8, 3 * x))


def test_asynchronous_copies_arrive_only_when_waited_for():
    x, out = whole_numbers(7, 512), torch.zeros(512)
    with simulated_gpu():
        kernel = pipelined[(1,)](x, out, 7, 512)
    assert torch.equal(out, 2.0 ** torch.arange(6, -1, -1) @ x)
    launch(edited(kernel, "cp.async.wait_group", "// "), (1,), (x, out, 7, 512))
    assert out.isnan().all()


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64])
def test_integers(dtype):
    top, generator = torch.iinfo(dtype).max, torch.Generator().manual_seed(0)
    x, y = (torch.randint(-n, n, (128,), dtype=dtype, generator=generator) for n in (top, 1000))
    y, out = y | 1, torch.zeros(10, 128, dtype=dtype)
    with simulated_gpu():
        integers[(1,)](x, y, out, 128)
    expected = (
        x.div(y, rounding_mode="trunc"),
        x.fmod(y),
        x >> (y & 7),
        x << (y & 7),
        x.abs(),
        x.minimum(y),
        x * y,
        (x << 3) >> 5,
        (x.float() / 4).to(dtype),
        x.to(torch.int8).to(dtype),
    )
    assert torch.equal(out, torch.stack(expected))


def test_lanes_part_and_meet_again():
    out = torch.zeros(32).int()
    triangle = """{ .reg .pred p; .reg .b32 k, s; mov.b32 k, 0; mov.b32 s, 0;
        again: add.s32 s, s, k; add.s32 k, k, 1; setp.le.s32 p, k, $1; @p bra again;
        shfl.sync.bfly.b32 $0, s, 31, 31, -1; }"""
    with simulated_gpu() as counts:
        per_thread[(1,)](out, triangle, num_warps=1)
    assert torch.equal(out, torch.arange(32).cumsum(0).flip(0))
    assert counts["divergent_branches"] == 31


def test_faults():
    x = torch.zeros(1008)
    with simulated_gpu(budget=10**5):
        with pytest.raises(FaultError, match="out of bounds: byte 4032 of tensor 0"):
            axpy[(2,)](x, x, x, 0.5, 1008, 512, masked=False)
        kernel = axpy[(2,)](x, x, x, 0.5, 1008, 512)
        with pytest.raises(FaultError, match="misaligned"):
            launch(kernel, (1,), (x[1:], x, x, 0.5, 512, 512, True))
        kernel = softmax[(1,)](x, x, 777, 1024)
        with pytest.raises(FaultError, match="race on shared"):
            launch(edited(kernel, "bar.sync", "// "), (1,), (x, x, 777, 1024))
        with pytest.raises(UnsupportedError, match=r"add\.rz\.f32"):
            launch(edited(kernel, "add.f32", "add.rz.f32"), (1,), (x, x, 777, 1024))
        with pytest.raises(UnsupportedError, match="%clock"):
            per_thread[(1,)](x.int(), "mov.u32 $0, %clock;", num_warps=1)
        with pytest.raises(FaultError, match="endless"):
            per_thread[(1,)](x.int(), "{ mov.u32 $0, $1; again: bra again; }", num_warps=1)
        half = "{ .reg .pred p; setp.lt.s32 p, $1, 16; @p bra over; shfl.sync.bfly.b32 $0, $1, 1, 31, -1; over: }"
        with pytest.raises(FaultError, match="take part"):
            per_thread[(1,)](x.int(), half, num_warps=1)


@pytest.mark.parametrize("barrier", [True, False])
def test_a_global_race_depends_on_the_order(barrier):
    results = set()
    for order in ORDERS:
        x = torch.arange(128).int()
        with simulated_gpu(order=order):
            reverse_in_place[(1,)](x, 128, barrier)
        results.add(tuple(x.tolist()))
    assert results == {tuple(range(127, -1, -1))} if barrier else len(results) > 1
