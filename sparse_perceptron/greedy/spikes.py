"""A few rows with huge values have nearly all the curvature, and hide from a Newton step what their column is worth."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..common.text import warn_the_caller
from .examples import Examples, PathOptions
from .problem import Point, Problem
from .refit import Objective, converge
from .search import search

_HARM = 0.03  # what the spikes may cost the other rows in silence, as a share of the loss without weights


def past_spikes(
    points: Iterator[tuple[int, Point]],
    objective: Objective,
    examples: Examples,
    budgets: Sequence[int],
    options: PathOptions,
) -> Iterator[tuple[int, Point]]:
    """A second search leaves those rows out. At each budget, the point that is better on all rows wins."""
    usual = replace(objective, problem=examples.problem_without_spikes())
    others, may_warn = search(usual, budgets, exchanges_up_to=options.exchanges_up_to), options.warns_of_spikes
    best: Point | None = None
    for (size, point), (_, other) in zip(points, others, strict=True):
        if size in budgets:
            rivals = [point, converge(objective, _within(objective.problem, other)), *([best] if best else [])]
            best = point = min(
                rivals, key=lambda each: objective.read(objective.of_outputs(each).sum().nan_to_num(1e300))
            )
            lost = usual.of_outputs(_within(usual.problem, point)).sum() - usual.of_outputs(other).sum()
            if may_warn and objective.read(lost / usual.problem.start().losses.sum()) > _HARM:
                may_warn = False
                _warn(examples, other)
        yield size, point


def _within(problem: Problem, point: Point) -> Point:
    return problem.point(point.support, point.weights, problem.scores(point.support, point.weights))


def _warn(examples: Examples, wanted: Point) -> None:
    """Of the farthest value in a column that the other rows would have used."""
    assert examples.spikes is not None
    _, columns, rows, distances = (part.cpu() for part in examples.spikes)
    distances = distances * (columns[:, None] == wanted.support.cpu().flatten()).any(1)
    if distances.max() > 0:
        place = distances.argmax()
        warn_the_caller(
            f"x in row {int(rows[place])}, column {int(columns[place])} is {float(distances[place]):.3g} deviations "
            "from the usual values there, and such rare values cost the other rows their fit; clip them, or give "
            "their rows no weight"
        )
