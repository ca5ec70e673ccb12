"""Logistic or linear regression with a budget: minimise the loss, with at most k weights for each output.

Every input that has been seen has a hidden weight for each output, and only the live ones score. All of them take
AdaGrad steps on the inputs of a row. A silent one is held back, so that it settles near the Newton step that it would
take if it alone joined the model; no decay ever has to visit the other inputs. A silent weight whose saliency
passes the entry threshold becomes a candidate. Now and then the support is reselected from live weights and candidates.

The rule sees standardised values, and its tensors are [inputs seen, outputs]. `LogisticRule` has the references, and
docs/logistic.md the reasons.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.sampling import WORD, draw
from ...losses import Loss, SoftmaxLoss
from ...rules import AdaptiveRule
from ..schedule import StepInfo

SILENT, CANDIDATE, LIVE = 0, 1, 2
SKIP_BELOW = 0.2  # a smaller gradient of a log loss is rounded at random to this or to nothing, which spares updates
LEAST_PROBABILITY = 2e-9  # where the kernel's exponential ends
NORM_MEMORY = 1000  # rows
HYSTERESIS = 0.1  # favours a live weight; it grows as the rate falls, which freezes the support
SMALL_BUDGET = 20
MIN_RATE_FACTOR = 1e-3
RAMP_START = 4  # budgets
THRESHOLD_DECAY = 0.8  # after a reselection without candidates
WORK_PER_WEIGHT, MIN_WORK = 48, 256  # non-zeros learned between two reselections, which spreads their cost
SPARE_CANDIDATES = 32  # beyond as many as there are live weights; more bring a reselection forward
STRAY = 10.0  # scales; a value or an error beyond this has no more leverage
HEAVY_GAIN = 50.0  # above it, the step of a log loss is importance-aware; that of the squared loss always is
EPOCHS_PER_HALF_LIFE = 8
LARGE_WEIGHT = 2.0  # with a half-life, a logit beyond this takes steps in proportion, so that it can be unlearned
RARE_SHARE = 0.02  # of a single output's rarer side, below which its bias keeps the mean probability right
RARE_BIAS_STEP = 2.0  # in Newton steps
AVERAGED_SHARE = 1 / 3  # of the rows so far; the earlier ones had another scale
RARE_SLOWING = 0.25  # of an input's squares, which then join their root; noisy weights would raise that mean
SKETCH_SIZE = 8  # random projections of each input, over some of the updates
MASS, CURVATURE_SUM, EPOCH, TRACES = range(SKETCH_SIZE, SKETCH_SIZE + 4)  # what follows the sketch in `traces`
COPY_MASS, COPY_DISTANCE, COPY_SQUARES = 8.0, 0.05, 0.05  # the least mass, and the most that two copies differ by


class AdaptiveWeights(NamedTuple):
    """`traces` is [inputs seen, TRACES]: a sketch of each input and the sum of the squares that went into it, its sum
    times the curvature while one side is rare (or the sum of its squares, while a target is seldom large), and the
    epoch up to which it has been aged.
    """

    hidden: Tensor
    squares: Tensor  # the sum of squared gradients
    status: Tensor  # SILENT, CANDIDATE or LIVE
    traces: Tensor
    signs: Tensor  # [inputs seen]: those that are allowed
    bias: Tensor  # [outputs], as are the next three
    bias_squares: Tensor
    entry_threshold: Tensor  # the saliency that makes a candidate
    has_come: Tensor  # whether its class has; until then only its bias learns
    mean_square_norm: float  # the running mean of |x|^2
    rows: int  # that went into it
    updates: int
    work: int  # non-zeros learned since the last reselection
    allowed: int  # the budget as it stands
    reselections: int
    aged_rows: int  # of streams
    epoch: int
    positive_gain: float  # these three are sums over a stream with a single sigmoid
    negative_gain: float
    curvature: float


SCALARS = AdaptiveWeights._fields[AdaptiveWeights._fields.index("mean_square_norm") :]


class AdaptiveRates(NamedTuple):
    beta: float
    decay: float
    silent_decay: float
    ramp: float  # in steps
    horizon: int  # the steps of this fit, or 0 on a stream
    half_life: float  # 0 where nothing is forgotten


class Budget(NamedTuple):
    size: int
    is_shared: bool  # whether it counts inputs over all outputs
    is_unbounded: bool  # then every weight is live, whatever its status


class Example(NamedTuple):
    inputs: Tensor  # those that are not 0, with their values and their share of the penalty
    values: Tensor
    shares: Tensor
    targets: Tensor  # [outputs]
    gain: Tensor  # [1 or outputs]
    loss: Loss
    sketch_key: int
    averaged_rows: Tensor  # [outputs]: over at least so many, where a stream's target is seldom large


def epoch_at(rows: int, half_life: float) -> int:
    return int(rows * EPOCHS_PER_HALF_LIFE / half_life)


def is_sketched(updates: int) -> bool:
    """Often at first, so that a short run has enough."""
    return updates % (4 if updates < 4096 else 32) == 0


def looks_for_copies(reselections: int, size: int) -> bool:
    """Often at first, where a small budget makes that cheap."""
    return reselections % (2 if max(reselections, size) < 64 else 16) == 0


def scores(weights: AdaptiveWeights, row: Example, limits: Budget) -> Tensor:
    return row.values @ (weights.hidden * _is_live(weights.status, limits))[row.inputs] + weights.bias


def learn(
    weights: AdaptiveWeights, row: Example, rates: AdaptiveRates, limits: Budget, info: StepInfo
) -> AdaptiveWeights:
    x = row.values[:, None]
    leverage = torch.where(x.abs() > STRAY, STRAY**2 / x, x)  # a stray value scores in full, but hardly steers
    weights = _count_row(weights, row, rates, square_norm=float(leverage.square().sum()))

    is_live = _is_live(weights.status[row.inputs], limits)
    if limits.size == 1 and info.done < rates.ramp < rates.horizon and not isinstance(row.loss, SoftmaxLoss):
        is_live &= limits.is_unbounded  # a lone weight is chosen by what each input does alone
    weights = weights._replace(has_come=weights.has_come | (row.targets > 0) & (not row.loss.is_regression))
    expected = row.loss.expected(row.values @ (weights.hidden[row.inputs] * is_live) + weights.bias)
    expected = expected if row.loss.is_regression else expected.clamp(min=LEAST_PROBABILITY)
    error = -row.loss.gradient(expected, row.targets).clamp(-STRAY, STRAY)  # downhill
    chance = 1.0 if row.loss.is_regression else min(float((row.gain * error).abs().max()) / SKIP_BELOW, 1)
    if draw(info.key, info.examples) >= chance * (WORD + 1):
        return weights

    weights = _aged(weights, row.inputs)
    rate_factor = _rate_factor(rates, info)
    rate = rates.beta * rate_factor / (1 + weights.mean_square_norm) ** 0.5
    gain, damping = row.gain / chance, torch.ones_like(error)
    if row.loss.is_regression or row.gain.max() > HEAVY_GAIN:
        reach = (rate * is_live * x * leverage / (1 + weights.squares[row.inputs]).sqrt()).sum(0)
        reach += rate_factor / (1 + weights.bias_squares).sqrt()
        gain, damping = _importance_aware(row, gain, error, reach)
    gradient, curvature = gain * error, gain * row.loss.curvature(expected)

    traces = weights.traces.clone()
    if row.averaged_rows.any():
        traces[row.inputs, CURVATURE_SUM] += AVERAGED_SHARE * gain[0] * leverage[:, 0].square()
        weights = weights._replace(curvature=weights.curvature + AVERAGED_SHARE * float(gain[0]))
    push = gradient * (weights.has_come | row.loss.is_regression) * leverage
    squares = weights.squares[row.inputs] + push.square()
    inertia = (1 + squares).sqrt() + RARE_SLOWING * _is_rare(weights, rates) * squares
    if rates.half_life and not row.loss.is_regression:
        inertia = inertia / (weights.hidden[row.inputs].abs() / LARGE_WEIGHT).clamp(min=1)
    if row.averaged_rows.any():
        inertia = inertia.maximum(rate * traces[row.inputs, CURVATURE_SUM, None].minimum(row.averaged_rows))
    step = rate / inertia
    held_back = rates.silent_decay * ~is_live * damping * curvature * x * leverage + rates.decay * row.shares[:, None]
    hidden = (weights.hidden[row.inputs] + step * damping * push) / (1 + step * held_back)
    hidden = torch.where(hidden * weights.signs[row.inputs, None] < 0, 0, hidden)

    bias_squares = weights.bias_squares + gradient.square()
    bias_step = rate_factor / (1 + bias_squares).sqrt().maximum(row.averaged_rows.clamp(max=weights.curvature))
    if _is_rare(weights, rates):
        bias_step = bias_step.clamp(max=RARE_BIAS_STEP / (1 + weights.curvature))
    if not limits.is_unbounded and is_sketched(weights.updates):
        word = draw(row.sketch_key, weights.updates)
        traces[row.inputs, :SKETCH_SIZE] += leverage * (
            (word >> 4 * torch.arange(SKETCH_SIZE, device="cpu") & 15) - 7.5
        )
        traces[row.inputs, MASS] += leverage[:, 0].square()
    after = weights._replace(
        hidden=weights.hidden.index_copy(0, row.inputs, hidden),
        squares=weights.squares.index_copy(0, row.inputs, squares),
        bias=weights.bias + bias_step * damping * gradient,
        bias_squares=bias_squares,
        updates=weights.updates + 1,
        work=weights.work + len(row.inputs),
    )
    after = _keep_mean_score(
        weights, after if limits.is_unbounded else _admit(after, row.inputs, limits), rates, limits
    )
    if _is_rare(weights, rates):
        traces[row.inputs, CURVATURE_SUM] += curvature * leverage[:, 0]
        after = after._replace(curvature=weights.curvature + float(curvature))
    return after._replace(traces=traces)


def is_reselection_due(weights: AdaptiveWeights, limits: Budget) -> bool:
    most_listed = int((weights.status != SILENT).sum(0).max())
    is_crowded = most_listed > 2 * weights.allowed + SPARE_CANDIDATES
    return not limits.is_unbounded and (is_crowded or weights.work > WORK_PER_WEIGHT * weights.allowed + MIN_WORK)


def project(
    weights: AdaptiveWeights, settling: Tensor, rates: AdaptiveRates, limits: Budget, info: StepInfo
) -> AdaptiveWeights:
    """Reselects the support."""
    to_go = 0 if settling or not rates.horizon else max(0, 1 - info.done / rates.ramp)
    allowed = min(weights.allowed, int(limits.size * RAMP_START ** (to_go * to_go)))
    weights = weights._replace(reselections=weights.reselections + 1)
    if not settling and looks_for_copies(weights.reselections, limits.size):
        weights = _without_copies(weights, allowed, limits)
    live_bonus = (1 + HYSTERESIS / max(_rate_factor(rates, info), MIN_RATE_FACTOR)) ** 2
    saliency = _saliency(weights, limits) * torch.where(weights.status == LIVE, live_bonus, 1)
    saliency = saliency * (weights.status != SILENT) * _fading(weights)[:, None]
    is_kept, listed = _best(saliency, allowed), (saliency > 0).sum(0)
    best_dropped = torch.cat([saliency * ~is_kept, weights.entry_threshold[None] * 0]).amax(0)
    entry_threshold = torch.where(listed == allowed, THRESHOLD_DECAY * weights.entry_threshold, best_dropped)
    status = (is_kept * LIVE).to(torch.uint8)
    after = weights._replace(status=status, entry_threshold=entry_threshold, work=0, allowed=allowed)
    return _keep_mean_score(weights, after, rates, limits)


def final_weights(weights: AdaptiveWeights, limits: Budget) -> tuple[Tensor, Tensor]:
    """The live weights, [inputs seen, outputs]; during the ramp of a fit, the best of them."""
    is_live = _is_live(weights.status, limits)
    if weights.allowed > limits.size:
        is_live = _best(_saliency(weights, limits) * is_live, limits.size)
    return weights.hidden * is_live, weights.bias


def rates(rule: AdaptiveRule, n_inputs: int, steps: int | None) -> AdaptiveRates:
    return AdaptiveRates(
        beta=rule.beta,
        decay=0.0 if steps is None else rule.decay,
        silent_decay=rule.silent_decay,
        ramp=max(rule.ramp * (steps or 0), 1.0),
        horizon=steps or 0,
        half_life=(rule.half_life or 0.0) if steps is None else 0.0,
    )


def _rate_factor(rates: AdaptiveRates, info: StepInfo) -> float:
    return 1 - info.done / rates.horizon if rates.horizon else 1.0


def _count_row(weights: AdaptiveWeights, row: Example, rates: AdaptiveRates, square_norm: float) -> AdaptiveWeights:
    rows = weights.rows + 1
    mean_square_norm = weights.mean_square_norm + (square_norm - weights.mean_square_norm) / min(rows, NORM_MEMORY)
    weights = weights._replace(mean_square_norm=mean_square_norm, rows=rows)
    if rates.horizon:
        return weights
    epoch = epoch_at(weights.aged_rows + 1, rates.half_life) if rates.half_life else 0
    factor = 0.5 ** ((epoch - weights.epoch) / EPOCHS_PER_HALF_LIFE)
    gain = float(row.gain) if len(row.targets) == 1 and not row.loss.is_regression else 0.0
    return weights._replace(
        aged_rows=weights.aged_rows + 1,
        epoch=epoch,
        bias_squares=weights.bias_squares * factor,
        positive_gain=weights.positive_gain * factor + gain * bool(row.targets[0]),
        negative_gain=weights.negative_gain * factor + gain * (not row.targets[0]),
        curvature=weights.curvature * factor,
    )


def _fading(weights: AdaptiveWeights) -> Tensor:
    """For each input, what its sums are still to be multiplied by."""
    return 0.5 ** ((weights.epoch - weights.traces[:, EPOCH]) / EPOCHS_PER_HALF_LIFE)


def _aged(weights: AdaptiveWeights, inputs: Tensor) -> AdaptiveWeights:
    factors, squares, traces = _fading(weights)[inputs, None], weights.squares.clone(), weights.traces.clone()
    squares[inputs] *= factors
    traces[inputs] *= factors
    traces[inputs, EPOCH] = weights.epoch
    return weights._replace(squares=squares, traces=traces)


def _importance_aware(row: Example, gain: Tensor, error: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and the share of its step that go as far as many small steps. A unit moves a score by `reach`."""
    if row.loss.is_regression:
        useful = -torch.expm1(-gain * reach) / reach
        counted = torch.maximum(useful, gain.clamp(max=1))
        return counted, useful / counted
    farthest = torch.log1p(gain * reach) - (1 - error.abs()).clamp(min=1e-9).log()
    useful = torch.minimum(gain, farthest / (reach * error.abs()))
    return useful[row.targets.argmax()] if isinstance(row.loss, SoftmaxLoss) else useful, torch.ones_like(error)


def _is_rare(weights: AdaptiveWeights, rates: AdaptiveRates) -> bool:
    rarer, total = min(weights.positive_gain, weights.negative_gain), weights.positive_gain + weights.negative_gain
    return not rates.horizon and rarer + 1 < RARE_SHARE * total


def _keep_mean_score(
    before: AdaptiveWeights, after: AdaptiveWeights, rates: AdaptiveRates, limits: Budget
) -> AdaptiveWeights:
    """While one side is rare, the bias takes back what a change of the weights adds to the mean probability."""
    if not _is_rare(after, rates):
        return after
    means = after.traces[:, CURVATURE_SUM] * _fading(after) / (1 + after.curvature)
    old, new = (each.hidden * _is_live(each.status, limits) for each in (before, after))
    return after._replace(bias=after.bias - means @ (new - old))


def _without_copies(weights: AdaptiveWeights, allowed: int, limits: Budget) -> AdaptiveWeights:
    """Where candidates wait, a copy of another listed input hands over its live weight, and so loses its place."""
    hidden, sketches = weights.hidden.clone(), weights.traces[:, :SKETCH_SIZE]
    for output in range(1 if limits.is_shared else hidden.shape[1]):
        status, squares = weights.status[:, output], weights.squares[:, output]
        outputs = slice(None) if limits.is_shared else slice(output, output + 1)
        listed = ((status != SILENT) & (weights.traces[:, MASS] >= COPY_MASS)).nonzero()[:, 0].tolist()
        originals: list[int] = []
        for copy in sorted(listed, key=lambda each: -int(status[each])) if (status != SILENT).sum() > allowed else ():
            signs = (sketches[originals] @ sketches[copy]).sign()
            distances = (sketches[originals] - signs[:, None] * sketches[copy]).norm(dim=1)
            matches = distances <= COPY_DISTANCE * sketches[copy].norm()
            matches &= (squares[originals] - squares[copy]).abs() <= COPY_SQUARES * squares[copy]
            matches &= weights.signs[originals] == signs * weights.signs[copy]
            if not matches.any():
                originals.append(copy)
                continue
            first = int(matches.int().argmax())
            hidden[originals[first], outputs] += signs[first] * hidden[copy, outputs] * (status[copy] == LIVE)
            hidden[copy, outputs] = 0
    return weights._replace(hidden=hidden)


def _is_live(status: Tensor, limits: Budget) -> Tensor:
    return (status == LIVE) | limits.is_unbounded


def _saliency(weights: AdaptiveWeights, limits: Budget) -> Tensor:
    """About what the loss would gain without a weight. Where there is room, the root gives rare inputs a chance."""
    use = 1 + weights.squares
    saliency = weights.hidden.square() * (use if limits.size <= SMALL_BUDGET else use.sqrt())
    return saliency.sum(1, keepdim=True).expand_as(saliency) if limits.is_shared else saliency


def _admit(weights: AdaptiveWeights, inputs: Tensor, limits: Budget) -> AdaptiveWeights:
    """Those above the threshold go live while there is room, in the order of the row, and then become candidates."""
    status = weights.status[inputs]
    passes = (status == SILENT) & (_saliency(weights, limits)[inputs] > weights.entry_threshold)
    has_room = (weights.status == LIVE).sum(0) + passes.cumsum(0) <= weights.allowed
    status = torch.where(passes, torch.where(has_room, LIVE, CANDIDATE), status).to(torch.uint8)
    return weights._replace(status=weights.status.index_copy(0, inputs, status))


def _best(saliency: Tensor, count: int) -> Tensor:
    """For each output, the `count` largest saliencies above 0. Among equals, the input that was seen first wins."""
    ranks = saliency.argsort(dim=0, descending=True, stable=True).argsort(0)
    return (ranks < count) & (saliency > 0)
