"""How hard the search looks."""

from typing import NamedTuple


class Effort(NamedTuple):
    shortlist: int  # the steepest inputs of each output, whose gain is then worked out
    trial_rounds: int  # of refitting, before an exchange or a penalty is judged; for a quadratic, one is exact
    worthwhile_gain: float  # the share of the objective that a round of exchanges must gain, for another to follow
    tolerance: float  # the share of the objective that the last refit may leave


_MANY_OUTPUTS, _MANY_SCORES = 64, 2**20
_CANDIDATES = 1024  # of all outputs together, so that few outputs get longer lists


def effort_for(n_outputs: int, n_rows: int, *, is_quadratic: bool) -> Effort:
    """All outputs pay for a round, and among many the late rounds help only a few."""
    shortlist = min(max(32, _CANDIDATES // n_outputs), 128)
    if n_outputs <= _MANY_OUTPUTS or n_outputs * n_rows <= _MANY_SCORES:
        return Effort(shortlist, trial_rounds=1 if is_quadratic else 3, worthwhile_gain=1e-3, tolerance=2e-7)
    if is_quadratic:  # whose rounds are cheaper
        return Effort(shortlist, trial_rounds=1, worthwhile_gain=5e-3, tolerance=1e-4)
    return Effort(shortlist=16, trial_rounds=2, worthwhile_gain=1e-2, tolerance=1e-4)
