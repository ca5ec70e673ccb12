"""The Newton rule: at most k weights for each output, learned from blocks of rows of which none is kept.

Each block adds to a quadratic model of every output's loss. That has a slope, and a Hessian made of the output's own
means and variances, weighted by its curvature, and of correlations that all outputs share. Each output then takes the
best k of a small pool of inputs under its model. `step` is the whole rule: its shapes are fixed, and it reads nothing
on the host. docs/newton.md has the reasons, and `NewtonRule` the references.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag
from torch.utils._pytree import tree_map

from ...common.sampling import WORD, draw
from ...constraints import Allowed
from ...losses import Loss
from ..schedule import replaced
from . import scales
from .scales import Scales, inverse
from .subsets import best_subset

CURVATURE_FLOOR = 0.3  # of the residual, so that a row that is sure and wrong still has some
POOLED_SHARE = 0.2  # of each output's variances, which comes from all outputs
CANDIDATES = 16  # in a pool at the least, beside the budget
LIVE_BONUS, EXACT_LIVE_BONUS = 1.5, 1.1  # of the gain of a live input; an exact model has less noise to resist
WILD_ROW = 0.2  # the share of its varying cells that must be wild
WILD_TARGET = 32  # units. Rare large targets must count in full, or the mean would be wrong.
LONGEST_MEMORY = 2**16  # blocks
RESTART_SHRINKAGE = math.log(16)
_FARTHEST = 1e15  # units
_CACHED_VALUES = 2**19
MANY_OUTPUTS, _SPARSE_FROM = 100, 10  # from which, and from so many inputs a weight, a dense product is slower


class Plan(NamedTuple):
    """All that stays fixed."""

    loss: Loss
    allowed: Allowed  # of tensors
    l2: float
    any_order: bool
    fading: float  # of all sums, in one block
    buckets: int  # of the sketch, a multiple of the block; 0 keeps the products of all pairs of inputs instead
    key: int

    def is_exact(self) -> bool:
        """Whether the quadratic model is the loss itself."""
        return self.loss.is_quadratic and not self.buckets


class Block(NamedTuple):
    x: Tensor  # [rows, inputs], raw
    y: Tensor  # [rows, outputs]: values, or the probabilities of classes or labels
    weights: Tensor  # [rows]; 0 where there is no row
    most_rows: Tensor  # that the penalty is set against, since the passes of a fit bring no new ones


class State(NamedTuple):
    """In the units of `inputs` and `targets`. Sums over rows are held as means, which float32 can go on adding to."""

    inputs: Scales
    targets: Scales  # of a regression, and else without columns
    weight: Tensor  # [outputs, inputs]
    support: Tensor  # [outputs, budget]: the inputs outside which the weights are 0
    bias: Tensor
    slope: Tensor  # downhill, at the present weights; for any order, at zero
    bias_slope: Tensor
    curvature: Tensor  # [outputs], or [1] where all have the same; so too the next two
    mean: Tensor  # of the inputs, weighted by the curvature
    variance: Tensor
    sketch: Tensor  # [inputs, buckets], or the products [inputs, inputs]
    has_come: Tensor  # bool [outputs]: whether its class has had a row
    totals: Tensor  # faded, in the widest type: the weight, the rows, and the rows that set the scales
    blocks: Tensor


def step(plan: Plan, state: State, block: Block, solves: bool = True) -> tuple[State, Tensor]:
    """Also the scores that the rows got before they were learned, in the units of the raw targets."""
    state, scores = _with_sums(plan, state, block)
    return (solved(plan, state) if solves else state), scores


def _with_sums(plan: Plan, state: State, block: Block) -> tuple[State, Tensor]:
    x = _offsets(state.inputs, block.x)
    target_offsets = _offsets(state.targets, block.y[:, : len(state.targets.unit)])
    is_usual, is_counted, state = _without_wild_rows(state, x, target_offsets, block.weights > 0)
    x = x.mul_(inverse(state.inputs.unit)).float().clamp_(-_FARTHEST, _FARTHEST)
    scores = _scores(state, x)
    judged = raw_scores(plan, state, scores)
    weights = (block.weights * is_counted).to(state.totals.dtype)
    totals, rate, scales_rate = _faded_totals(plan, state, weights, block.most_rows)
    shares = (weights * inverse(weights.sum())).float()[:, None]
    # A wild value scores in full, but the farther it is, the more it steers like a missing one.
    held = x.clamp(-1, 1)
    averaging = is_counted / is_counted.sum().clamp(min=1)
    held_mean = averaging @ held  # which the centre follows, so that it can reach a column that has jumped
    x = held.div_(x.square_().clamp_(min=1))
    squares = x.square()
    inputs = scales.updated(state.inputs, block.x, held_mean, averaging @ squares, is_counted, scales_rate)
    if plan.loss.is_regression:
        y = (target_offsets * inverse(state.targets.unit)).float().clamp(-WILD_TARGET, WILD_TARGET)
        scores = _scores(state, x)  # whose residuals have no bound of their own
    else:
        y = block.y.float()

    residuals, curvatures = _derivatives(plan, torch.zeros_like(scores) if plan.any_order else scores, y)
    residuals, curvatures = residuals.mul_(shares), curvatures.mul_(shares)
    state, centres = _with_moments(plan, state, x, squares, residuals, curvatures, rate)
    del squares
    state = _with_correlations(plan, state, x, centres, curvatures, rate)
    del x, held, centres
    targets, is_wild = state.targets, 2 * is_counted.sum() < (block.weights > 0).sum()
    if plan.loss.is_regression:
        # Large targets that keep coming are part of the mean, so each makes more room for the next.
        is_large = (target_offsets.abs() > WILD_TARGET * targets.unit) & (targets.unit > 0)
        is_beyond = (is_large & is_usual[:, None]).any(0)
        targets = scales.updated(targets, block.y, averaging @ y, averaging @ y.square(), is_counted, scales_rate)
        targets = scales.widened(targets, is_wild | is_beyond)
    else:
        state = replaced(state, has_come=state.has_come | ((y * shares).sum(0) > 0))
    state = _in_units(plan, state, scales.widened(inputs, is_wild), targets)
    return replaced(state, totals=totals, blocks=state.blocks + 1), judged


def blank(plan: Plan, inputs: Scales, targets: Scales, bias: Tensor, totals: Tensor) -> State:
    n_inputs, n_outputs = len(inputs.unit), len(bias)
    moments = bias.new_zeros(1 if plan.loss.is_quadratic else n_outputs, n_inputs)
    return State(
        inputs=inputs,
        targets=targets,
        weight=bias.new_zeros(n_outputs, n_inputs),
        support=torch.arange(min(plan.allowed.budget, n_inputs), device=bias.device).repeat(n_outputs, 1),
        bias=bias,
        slope=bias.new_zeros(n_outputs, n_inputs),
        bias_slope=torch.zeros_like(bias),
        curvature=bias.new_zeros(len(moments)),
        mean=moments,
        variance=moments,
        sketch=bias.new_zeros(()).expand(n_inputs, plan.buckets or n_inputs),
        has_come=torch.full_like(bias, plan.loss.is_regression, dtype=torch.bool),
        totals=totals,
        blocks=torch.zeros((), dtype=torch.int64, device=bias.device),
    )


def begun(plan: Plan, state: State | None, sample: Block, totals: Tensor) -> State:
    """Before each of the first few blocks: the state to begin with, from a sample of its rows.

    Nothing can tell that a stream opens with huge rows, until smaller ones follow. Then it begins anew.
    """
    is_there = (sample.weights > 0)[:, None]
    n_targets = sample.y.shape[1] * plan.loss.is_regression
    inputs, targets = (
        scales.first_scales(part.where(is_there, torch.nan)) for part in (sample.x, sample.y[:, :n_targets])
    )
    bias = torch.zeros_like(sample.y[0], dtype=torch.float32)
    if plan.loss.has_probabilities and not plan.loss.is_coupled and not plan.any_order:
        share = ((sample.y * is_there).sum(0) + 1) / (is_there.sum() + 2)
        bias = (share.log() - (1 - share).log()).float()
    fresh = blank(plan, inputs, targets, bias, totals)
    if state is None:
        return fresh
    shrinkage = torch.maximum(scales.shrinkage(state.inputs, inputs), scales.shrinkage(state.targets, targets))
    begins_anew = (shrinkage > RESTART_SHRINKAGE) & (not plan.any_order) | (state.totals[1] == 0)
    # The sketch can stay, since a block that is all of the stream so far replaces it.
    pair = (replaced(part, sketch=part.blocks) for part in (fresh, state))
    return replaced(tree_map(lambda new, old: torch.where(begins_anew, new, old), *pair), sketch=state.sketch)


def pool_size(budget: int, n_inputs: int) -> int:
    return min(-(-(budget + CANDIDATES) // 8) * 8, n_inputs)  # small products are fastest in eights


def scores_of(plan: Plan, state: State, x: Tensor) -> Tensor:
    """For raw rows."""
    in_units = (_offsets(state.inputs, x) * inverse(state.inputs.unit)).float()
    return raw_scores(plan, state, _scores(state, in_units.clamp_(-_FARTHEST, _FARTHEST)))


def raw_scores(plan: Plan, state: State, scores: Tensor) -> Tensor:
    return scores * state.targets.unit + state.targets.centre if plan.loss.is_regression else scores


def _scores(state: State, x: Tensor) -> Tensor:
    if len(state.bias) < MANY_OUTPUTS or _SPARSE_FROM * state.support.shape[1] > x.shape[1]:
        return torch.addmm(state.bias, x, state.weight.T)
    scores = _sums_of_rows(x.T.contiguous(), state.support, state.weight.gather(1, state.support))
    return scores.T.contiguous().add_(state.bias)


def _offsets(own: Scales, values: Tensor) -> Tensor:
    return (values - own.centre).nan_to_num_()  # which may overflow


def _without_wild_rows(
    state: State, offsets: Tensor, target_offsets: Tensor, is_there: Tensor
) -> tuple[Tensor, Tensor, State]:
    """Which rows have no wild input, which count, and the state with a unit for each column that is new."""
    distances, target_distances = offsets.abs(), target_offsets.abs()
    wild = scales.wild_cells(state.inputs, distances)
    is_counted = is_there & (wild < (WILD_ROW * state.inputs.changes.sum()).clamp(min=2))
    # Beside an input that is cut back, a large target would seem to need a large weight.
    is_counted &= (
        scales.wild_cells(state.targets, target_distances / torch.where(wild > 0, 1, WILD_TARGET)[:, None]) == 0
    )
    inputs = scales.with_new_columns(state.inputs, distances, is_counted)
    return (
        is_there & (wild == 0),
        is_counted,
        replaced(state, inputs=inputs, targets=scales.with_new_columns(state.targets, target_distances, is_counted)),
    )


def _faded_totals(plan: Plan, state: State, weights: Tensor, most_rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Also the share of this block in the sums, and in the scales."""
    age = (state.blocks + 1).clamp(max=LONGEST_MEMORY).to(weights.dtype)
    # Earlier rows were judged by a poorer model.
    kept = torch.ones_like(age) if plan.any_order or plan.is_exact() else age / (age + 1)
    rows = (weights > 0).sum().to(weights.dtype)
    added = torch.stack([weights.sum(), rows, rows])
    totals = state.totals * torch.stack([kept, kept, torch.ones_like(age)]) * plan.fading + added
    rates = (added * inverse(totals)).float()
    return torch.stack([totals[0], torch.minimum(totals[1], most_rows), totals[2]]), rates[0], rates[2]


def _derivatives(plan: Plan, scores: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals, and the curvatures: [rows, outputs], or [rows, 1] where all have the same."""
    expected = plan.loss.expected(scores)
    residuals = -plan.loss.gradient(expected, y)
    if plan.loss.is_quadratic:
        return residuals, torch.ones_like(scores[:, :1])
    curvatures = torch.maximum(plan.loss.curvature(expected), CURVATURE_FLOOR * residuals.abs()).clamp_(min=1e-12)
    n_outputs = scores.shape[1]  # under a softmax each moves as if the others stood still, so two would go twice as far
    return residuals, curvatures * (n_outputs / max(1, n_outputs - 1) if plan.loss.is_coupled else 1)


def _with_moments(
    plan: Plan, state: State, x: Tensor, squares: Tensor, residuals: Tensor, curvatures: Tensor, rate: Tensor
) -> tuple[State, Tensor]:
    """Also the points about which the block's squares make up just what the variances have gained."""
    own_curvature = curvatures.sum(0)
    curvature = state.curvature.lerp(own_curvature, rate)
    shares = (curvatures * inverse(own_curvature)).T
    own_mean = shares @ x
    own_variance = (shares @ squares).addcmul_(own_mean, own_mean, value=-1).clamp_(min=0)
    share, shift = (rate * own_curvature * inverse(curvature)).clamp(max=1)[:, None], own_mean - state.mean
    if plan.any_order:  # the outputs' means lie far apart, and the rows of one class may all come together
        pooled, own_pooled = (part * inverse(part.sum()) for part in (state.curvature, own_curvature))
        pooled_share = (rate * own_curvature.sum() * inverse(curvature.sum())).clamp(max=1)
        centres = (own_pooled @ own_mean).lerp(pooled @ state.mean, (1 - pooled_share).sqrt())[None]
    else:
        centres = own_mean.addcmul_((1 - share).sqrt(), shift, value=-1)
    state = replaced(
        state,
        slope=state.slope.lerp(residuals.T @ x, rate),
        bias_slope=state.bias_slope.lerp(residuals.sum(0), rate),
        curvature=curvature,
        mean=state.mean.addcmul(share, shift),
        variance=state.variance.lerp(own_variance, share).addcmul_(shift.square_(), share * (1 - share)),
    )
    return state, centres


def _with_correlations(plan: Plan, state: State, x: Tensor, centres: Tensor, curvatures: Tensor, rate: Tensor) -> State:
    """Each row is taken about the centre of one output, drawn by its curvature. It uses up x."""
    n_rows, n_inputs = x.shape
    words = draw(plan.key, state.blocks * n_rows + torch.arange(n_rows, device=x.device))
    rising = curvatures.cumsum(1)
    if len(centres) > 1:
        drawn = torch.searchsorted(rising, rising[:, -1:] * (words / (WORD + 1))[:, None])
        centres = centres.index_select(0, drawn[:, 0].clamp(max=len(centres) - 1))
    x.sub_(centres).mul_((rising[:, -1:] * rate).sqrt() * (2 * (words[:, None] & 1) - 1))
    del centres
    if not plan.buckets:
        return replaced(state, sketch=(state.sketch * (1 - rate)).addmm_(x.T, x))
    turn = (state.blocks % (plan.buckets // n_rows))[None]
    sketch = (state.sketch * (1 - rate).sqrt()).view(n_inputs, -1, n_rows)
    return replaced(state, sketch=sketch.index_add_(1, turn, x.T[:, None]).flatten(1))


def _in_units(plan: Plan, state: State, inputs: Scales, targets: Scales) -> State:
    """The same model and sums, about new centres and in new units. It uses up the sums."""

    def change(old: Scales, new: Scales) -> tuple[Tensor, Tensor]:
        return (old.unit * inverse(new.unit)).float(), ((old.centre - new.centre) * inverse(new.unit)).float()

    ratio, shift = change(state.inputs, inputs)
    weight = state.weight * inverse(ratio)
    bias, bias_slope = state.bias - weight @ shift, state.bias_slope
    slope = state.slope.mul_(ratio).addr_(bias_slope, shift)
    mean = state.mean.mul_(ratio).add_(shift)
    if plan.loss.is_regression:
        stretch, lift = change(state.targets, targets)
        weight, bias = weight.mul_(stretch[:, None]), bias * stretch + lift
        slope, bias_slope = slope.mul_(stretch[:, None]), bias_slope * stretch
        if plan.any_order:  # zero scores now stand for other values
            slope, bias_slope = slope + (lift * state.curvature)[:, None] * mean, bias_slope + lift * state.curvature
    sketch = state.sketch.mul_(ratio[:, None])
    return replaced(
        state,
        inputs=inputs,
        targets=targets,
        weight=weight,
        bias=bias,
        slope=slope,
        bias_slope=bias_slope,
        mean=mean,
        variance=state.variance.mul_(ratio.square()),
        sketch=sketch if plan.buckets else sketch.mul_(ratio),
    )


def solved(plan: Plan, state: State) -> State:
    """Each output's best weights under its model, and that model's slope there."""
    allowed, sketch, is_live = plan.allowed, state.sketch, state.weight != 0
    pooled = (state.curvature * inverse(state.curvature.sum())) @ state.variance
    diagonal = state.variance.lerp(pooled, POOLED_SHARE).mul_(state.curvature[:, None])
    norms = torch.linalg.vector_norm(sketch, dim=1) if plan.buckets else sketch.diagonal().sqrt()
    stretch = diagonal.sqrt().mul_(inverse(norms)).expand_as(is_live)  # from the sketch to each output's Hessian
    diagonal += plan.l2 * inverse(state.totals[1]).float() * state.inputs.penalty_scale().square()
    diagonal = diagonal.clamp_(min=1e-30).expand_as(is_live)
    slope = centred = state.slope.addcmul(state.bias_slope[:, None], state.mean, value=-1)
    if plan.any_order:
        scaled = (stretch * state.weight) @ sketch
        slope = slope - stretch * (scaled @ sketch.T if plan.buckets else scaled)

    is_open = allowed.connected & (pooled > 1e-14)
    steepness = slope.square().div_(diagonal)
    if allowed.has_signs:
        steepness *= slope * allowed.signs >= 0
    steepness = steepness.masked_fill_(is_live, torch.inf).clamp_(max=torch.where(is_open, torch.inf, -1))
    steepness, pool = steepness.topk(pool_size(allowed.budget, slope.shape[1]), sorted=False)

    # The pool's problem is scaled to a diagonal of ones.
    roots, old = diagonal.gather(1, pool).sqrt(), state.weight.gather(1, pool)
    own_stretch = stretch.gather(1, pool)
    scaled = own_stretch / roots
    hessian = _products(plan, sketch, pool) * scaled[:, :, None] * scaled[:, None, :]
    pull = slope.gather(1, pool) / roots + (hessian @ (old * roots)[:, :, None])[:, :, 0]
    is_usable = (steepness >= 0) & state.has_come[:, None]
    signs = allowed.signs.expand_as(is_live).gather(1, pool) if allowed.has_signs else None
    favour = torch.where(old != 0, EXACT_LIVE_BONUS if plan.is_exact() else LIVE_BONUS, 1) * is_usable
    chosen, values = best_subset(hessian, pull, allowed.budget, favour, signs)
    best = torch.zeros_like(pull).scatter_(1, chosen, values) / roots

    state = replaced(
        state, weight=torch.zeros_like(state.weight).scatter_(1, pool, best), support=pool.gather(1, chosen)
    )
    means, bias_step = state.mean.expand_as(is_live).gather(1, pool), state.bias_slope * inverse(state.curvature)
    if plan.any_order:
        return replaced(state, bias=bias_step - (means * best).sum(1))
    change = _sums_of_rows(sketch, pool, (best - old) * own_stretch)
    change = change @ sketch.T if plan.buckets else change
    bias = state.bias + bias_step - (means * (best - old)).sum(1)
    slope = centred.addcmul_(stretch, change, value=-1)
    return replaced(state, bias=bias, slope=slope, bias_slope=torch.zeros_like(bias))


def _products(plan: Plan, sketch: Tensor, pool: Tensor) -> Tensor:
    """[outputs, pool, pool]."""
    if not plan.buckets:
        return sketch[pool[:, :, None], pool[:, None, :]]
    at_once = max(1, _CACHED_VALUES // (pool.shape[1] * plan.buckets)) if sketch.is_cpu else len(pool)
    return torch.cat([_gram(embedding(part, sketch)) for part in pool.split(at_once)])


def _gram(rows: Tensor) -> Tensor:
    """Each part's rows are freed on return, so the next part can reuse their memory."""
    return rows @ rows.mT


def _sums_of_rows(table: Tensor, rows: Tensor, amounts: Tensor) -> Tensor:
    """For each output, some rows of the table, times their amounts and added up."""
    if table.is_mps:  # where older versions of torch lack the op
        return amounts.new_zeros(len(rows), len(table)).scatter_(1, rows, amounts) @ table
    return embedding_bag(rows, table, per_sample_weights=amounts, mode="sum")
