"""The replica-symmetric saddle point, as three nested one-way searches that need no starting guess.

The symbols are those of docs/theory.md. A branch is an input together with a sign that its weight may take.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

_MAX_NEWTON_STEPS = 400
_MAX_DOUBLINGS = 200


class NoRootError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "the replica equations have no root within double precision here: the case is too close to the edge "
            "of their domain; move the threshold away from the firing rates or weaken a constraint"
        )


class Branches(NamedTuple):
    rate: np.ndarray
    sign: np.ndarray
    gap: np.ndarray
    share: np.ndarray  # branches of this kind per input


class Moments(NamedTuple):
    """Per branch, of the scaled weight size y = sigma Q |J|."""

    a: np.ndarray
    edge: np.ndarray  # c: the smallest non-zero y
    onset: np.ndarray  # T: the field at which y leaves zero
    live: np.ndarray  # P: the chance that y > 0
    first: np.ndarray
    second: np.ndarray
    gap_force: np.ndarray  # G


def tails(t: Any) -> tuple[Any, Any, Any, Any]:
    """The Gaussian density B at t and its repeated integrals E, F and D."""
    b = np.exp(-t * t) / math.sqrt(math.pi)
    e = erfc(-t) / 2
    f = b + 2 * t * e
    return b, e, f, t * f + e


class SaddlePoint:
    """Solves on construction. The result is in `capacity`, `q` (Q), `cut` (x) and `moments`."""

    def __init__(self, branches: Branches, threshold: float, margin: float, max_live: float, f_out: float) -> None:
        self._gap, self._share = branches.gap, branches.share
        self._margin, self._max_live, self._f_out = margin, max_live, f_out
        self.sigma = np.sqrt(branches.rate * (1 - branches.rate))
        drive = branches.rate * branches.sign - threshold
        # With one common drive the threshold equation holds by itself, and z drops out.
        rows = [np.ones_like(drive), drive] if np.ptp(drive) > 0 else [np.ones_like(drive)]
        self._basis = np.array(rows) / self.sigma
        self._multipliers = np.zeros(len(rows))  # r and z
        self._cut_guess = 1.0
        self.q = falling_root(self._residual, min(max_live, float(self._share.sum())))
        self._residual(self.q)

    def _residual(self, q: float) -> float:
        """Solve all else at this Q, and return what is left of the last equation."""
        self.cut = 0.0
        if self._excess_live(q, 0.0) > 0:
            self.cut = self._cut_guess = falling_root(lambda cut: self._excess_live(q, cut), self._cut_guess)
        self.moments = self._balance(q, self.cut)
        spread = 2 * float(self._share @ self.moments.second)
        mean_e, mean_f, mean_d = self._output_means(self._margin * q / math.sqrt(spread))
        self.capacity = spread * mean_d / mean_e**2
        gap_force = float(self._share @ self.moments.gap_force)
        return 2 * self._multipliers[0] - gap_force / q - self._margin * math.sqrt(spread) * mean_f / mean_e

    def _excess_live(self, q: float, cut: float) -> float:
        if self._max_live >= 1:
            return -1.0
        return float(self._share @ self._balance(q, cut).live) - self._max_live

    def _output_means(self, k: float) -> list[float]:
        on, off = self._f_out, 1 - self._f_out
        u = 0.0 if on == off else brentq(lambda u: on * tails(k - u)[2] - off * tails(k + u)[2], -k - 10, k + 10)
        return [float(on * low + off * high) for low, high in zip(tails(k - u)[1:], tails(k + u)[1:], strict=True)]

    def _balance(self, q: float, cut: float) -> Moments:
        """Set the norm and the mean input right, by damped Newton steps on the convex potential of (r, z)."""
        share, basis = self._share, self._basis
        b = self.sigma * self._gap * q
        edge = np.maximum(cut, b)
        onset = np.where(cut >= b, cut, (b * b + cut * cut) / (2 * np.maximum(b, 1e-300)))
        offsets = -np.array([edge, onset])
        wanted = np.array([q, 0.0])[: len(basis)]

        def at(point: np.ndarray) -> tuple[float, tuple[Any, Any, Any, Any]]:
            values = tails(offsets - point @ basis)
            return float(share @ (values[3][0] / 2 + edge * values[2][1])) + 2 * q * point[0], values

        point = self._multipliers
        potential, (density, e, f, d) = at(point)
        for _ in range(_MAX_NEWTON_STEPS):
            first = f[0] / 2 + edge * e[1]
            residual = basis @ (share * first) - wanted
            if abs(residual).max() < 1e-12 * q:
                self._multipliers = point
                second = d[0] / 2 + edge * f[0] + edge**2 * e[1]
                gap_force = edge * (f[0] - f[1]) + (edge**2 - cut**2) * e[1]
                return Moments(point @ basis, edge, onset, e[1], first, second, gap_force)
            hessian = (basis * (share * (e[0] + edge * density[1]))) @ basis.T
            step = np.linalg.solve(hessian + (1e-13 * hessian.trace() + 1e-200) * np.eye(len(basis)), residual)
            step *= min(1.0, 2 / abs(step @ basis).max())
            while (trial := at(point + step))[0] > potential + 1e-12 * (1 + abs(potential)):
                step /= 2
            point = point + step
            potential, (density, e, f, d) = trial
        raise NoRootError


def falling_root(function: Callable[[float], float], start: float) -> float:
    """The root of a function that falls through zero somewhere on the positive axis."""
    known: dict[float, float] = {}

    def remembered(point: float) -> float:
        # Warm starts make a second evaluation differ in the last bits, which could flip a sign at the bracket.
        if point not in known:
            known[point] = function(point)
        return known[point]

    factor = 2.0 if remembered(start) > 0 else 0.5
    for _ in range(_MAX_DOUBLINGS):
        other = start * factor
        if (remembered(other) > 0) != (factor > 1):
            return brentq(remembered, start, other, xtol=1e-300, rtol=1e-11)
        start = other
    raise NoRootError
