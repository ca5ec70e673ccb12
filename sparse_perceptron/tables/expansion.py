"""`expand=True`: offers the solver hinges of numbers, and products of the terms that it then chooses.

The idea is that of MARS (J. H. Friedman, The Annals of Statistics 19(1), 1991). All that looks at rows happens in
`Expander.models`, and so inside each fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data import Batch
from ..data.batch import checked_targets, targets
from ..greedy.examples import PathOptions
from ..model import SparsePerceptron
from ..model.files import live_entries
from ..model.linear import from_parts
from ..preprocessing.columns import Column, Factor, Term, offsets, term_values
from ..preprocessing.encoder import Encoder
from .solvers import greedy_models

MOST_TERMS = 60  # of an output, unless `nonzeros` asks for more
MOST_INPUTS = 4096
_SIZES = (2, 4, 6, 8, 12, 16, 24, 32, 44, MOST_TERMS)
_ROWS_PER_TERM = 8
_MOST_KNOTS, _MOST_HINGES, _FEWEST_TERM_ROWS = 11, 600, 10
_FIRST_SIZE = 32  # of the model whose terms may be multiplied
_MOST_PARENTS, _PRODUCTS, _MOST_PRODUCTS = 160, 240, 720
_PRODUCT_ROUNDS = 2
_MOST_SEARCHED_ROWS = 8000


class Expanded(NamedTuple):
    """A model whose inputs are these terms."""

    model: SparsePerceptron
    terms: list[Term]

    def cpu(self) -> "Expanded":
        return self._replace(model=self.model.cpu())

    def __call__(self, x: np.ndarray) -> Tensor:
        used, weight = self.used, self.model.weight.double()
        values = torch.from_numpy(term_values(x, [self.terms[each] for each in used]))
        return values @ weight[:, used].T + self.model.bias

    @property
    def used(self) -> list[int]:
        return self.model.weight.any(0).nonzero()[:, 0].tolist()

    def of_table(self, encoder: Encoder) -> SparsePerceptron:
        """With the inputs of the encoder's columns, and after those the terms in use."""
        weight, further = self.model.weight, [each for each in self.used if not _is_plain(self.terms[each])]
        wide = weight.new_zeros(len(weight), encoder.n_inputs + len(further))
        wide[:, encoder.n_inputs :] = weight[:, further]
        for each in set(self.used) - set(further):
            wide[:, self.terms[each][0].input] = weight[:, each]
        terms = tuple(self.terms[each] for each in further)
        encoder = replace(encoder, terms=terms, n_inputs=wide.shape[1])
        return from_parts(self.model._parts()._replace(live=live_entries(wide), encoder=encoder))


class Expander:
    """Stands in for a `Solver`. The rows are dense, and `options.unscaled` marks their 0/1 inputs."""

    def __init__(self, rows: Batch, n_outputs: int, options: PathOptions) -> None:
        assert options.unscaled is not None
        self.n_outputs, self._options, self._is_indicator = n_outputs, options, options.unscaled
        most = max(_SIZES[0], min(MOST_TERMS, len(rows.y) // _ROWS_PER_TERM))
        self.sizes = [size for size in _SIZES if size < most] + [most]

    def name(self, size: int) -> str:
        return "greedy"

    def models(self, rows: Batch, sizes: Sequence[int], *, is_trial: bool = False) -> Iterator[Expanded]:
        terms = self._candidates(rows, min(sizes[-1], self.sizes[-1]))
        possible = sorted({min(size, len(terms)) for size in sizes})
        models = self._path(rows, terms, possible, exchanges_up_to=0 if is_trial else MOST_TERMS)
        for size in sizes:
            if possible and possible[0] <= size:
                model, possible = next(models), possible[1:]
            yield Expanded(model, terms)

    def _candidates(self, rows: Batch, size: int) -> list[Term]:
        """The inputs, the hinges that a first model takes, and the products that its errors call for."""
        if len(rows.y) > _MOST_SEARCHED_ROWS:
            rows = rows.only(np.random.RandomState(0).permutation(len(rows.y))[:_MOST_SEARCHED_ROWS])
        plain: list[Term] = [(Factor(each),) for each in range(rows.x.shape[1])]
        terms, parents = plain + _hinges(rows.x, ~self._is_indicator), list[Term]()
        for _ in range(_PRODUCT_ROUNDS):
            (model,) = self._path(rows, terms, [min(size, _FIRST_SIZE, len(terms))], exchanges_up_to=0)
            fitted = Expanded(model.cpu(), terms)
            chosen = [terms[each] for each in _by_strength(fitted, rows.x)]
            parents = _distinct([(factor,) for term in chosen for factor in term] + parents + _common(plain, rows.x))
            products = _products(rows.x, parents[:_MOST_PARENTS], self._errors(fitted, rows))
            terms = _distinct(plain + chosen + parents + products)
        return terms

    def _path(
        self, rows: Batch, terms: list[Term], sizes: list[int], exchanges_up_to: int
    ) -> Iterator[SparsePerceptron]:
        unscaled = np.array([all(self._is_indicator[factor.input] for factor in term) for term in terms])
        options = self._options._replace(unscaled=unscaled, exchanges_up_to=exchanges_up_to)
        return greedy_models(rows._replace(x=np.ascontiguousarray(term_values(rows.x, terms))), sizes, options)

    def _errors(self, fitted: Expanded, rows: Batch) -> Tensor:
        """[rows, outputs], times the rows' weights."""
        loss = fitted.model._loss
        labels = checked_targets(rows.y, len(rows.y), self.n_outputs, are_values=loss.is_regression)
        wanted = labels if loss.is_regression else targets(labels, self.n_outputs)
        errors = wanted.double() - loss.expected(fitted(rows.x))
        return errors if rows.weights is None else errors * torch.from_numpy(rows.weights)[:, None]


def with_limits(encoder: Encoder, x: np.ndarray) -> Encoder:
    """Later numbers are held within the range of these rows, beyond which a bend or a product says nothing."""
    columns: Sequence[Column] = encoder.columns or ()
    limited = [
        column if column.kind == "category" else replace(column, limits=(float(x[:, at].min()), float(x[:, at].max())))
        for column, at in zip(columns, offsets(columns), strict=False)
    ]
    return replace(encoder, columns=tuple(limited))


def _hinges(x: np.ndarray, is_number: np.ndarray) -> list[Term]:
    numbers, hinges = np.flatnonzero(is_number).tolist(), list[Term]()
    n_knots = min(_MOST_KNOTS, _MOST_HINGES // (2 * len(numbers) or 1), len(x) // _FEWEST_TERM_ROWS) or 1
    shares = np.arange(1, n_knots + 1) / (n_knots + 1)
    tail = max(1 / 60, 2 * _FEWEST_TERM_ROWS / len(x))
    shares = np.r_[tail, shares, 1 - tail] if n_knots == _MOST_KNOTS and tail < shares[0] else shares
    for each in numbers:
        ordered = np.sort(x[:, each])
        knots = {_rounded(knot, ordered) for knot in ordered[(shares * len(x)).astype(int)].tolist()}
        inner = sorted(knot for knot in knots if ordered[0] < knot < ordered[-1])
        hinges += [(Factor(each, side, knot),) for knot in inner for side in (1, -1)]
    return hinges


def _rounded(knot: float, ordered: np.ndarray) -> float:
    """To about a fiftieth of the column's usual spread, so that a person can read it."""
    spread = float(ordered[len(ordered) * 9 // 10] - ordered[len(ordered) // 10]) or float(ordered[-1] - ordered[0])
    return round(knot, -int(np.floor(np.log10(spread / 50)))) if spread else knot


def _by_strength(fitted: Expanded, x: np.ndarray) -> list[int]:
    used = fitted.used
    spreads = term_values(x, [fitted.terms[each] for each in used]).std(0)
    strengths = fitted.model.weight[:, used].double().norm(dim=0).numpy() * spreads
    return [used[place] for place in np.argsort(-strengths, kind="stable")]


def _common(plain: list[Term], x: np.ndarray) -> list[Term]:
    """Two inputs may matter together, though neither does alone."""
    counts = np.count_nonzero(x, axis=0)
    return [plain[each] for each in np.argsort(-counts, kind="stable") if counts[each] >= _FEWEST_TERM_ROWS]


def _products(x: np.ndarray, parents: list[Term], errors: Tensor) -> list[Term]:
    """Those that correlate best with some output's errors, beyond what their two factors do."""
    values = torch.from_numpy(term_values(x, parents))
    is_on = (values != 0).float()
    centred = ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0).float()
    squares = centred.square().T @ centred.square() - (centred.T @ centred).square() / len(x)
    is_open = ((is_on.T @ is_on >= _FEWEST_TERM_ROWS) & (squares > 1e-3 * len(x))).triu(1)
    n_products = min(_PRODUCTS * errors.shape[1], _MOST_PRODUCTS) // errors.shape[1] or 1
    pairs: dict[int, None] = {}
    for own in (errors - errors.mean(0)).float().T:
        gains = ((centred * own[:, None]).T @ centred).square() / squares
        gains, places = gains.where(is_open, 0).flatten().topk(min(n_products, is_open.numel()))
        pairs |= dict.fromkeys(places[gains > 0].tolist())
    return [tuple(sorted(parents[pair // len(parents)] + parents[pair % len(parents)])) for pair in pairs]


def _distinct(terms: list[Term]) -> list[Term]:
    return list(dict.fromkeys(terms))


def _is_plain(term: Term) -> bool:
    return len(term) == 1 and not term[0].side
