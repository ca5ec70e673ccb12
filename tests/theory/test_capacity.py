import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

from sparse_perceptron import Constraints
from sparse_perceptron.theory import critical_capacity, gap_for_sparsity

CASES = json.loads((Path(__file__).parents[1] / "data" / "theory_cases.json").read_text())


def per_input(groups):
    return np.concatenate([np.full(count, value) for value, count in groups])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_solutions(case):
    rates = per_input(case["f_in"])
    constraints = Constraints(
        threshold=case["h"],
        margin=case["kappa"],
        gap=case["delta"] and per_input(case["delta"]),
        sparsity=case["p"] and 1 - case["p"],
        signs=None if case["inhibitory"] is None else np.where(np.arange(len(rates)) < case["inhibitory"], -1, 1),
    )
    result = critical_capacity(constraints, rates, case["f_out"])
    assert (result.capacity, result.sparsity) == pytest.approx((case["alpha"], case["sparsity"]), abs=1e-6)


def test_published_gap_widths_and_atoms():
    assert critical_capacity(Constraints(sparsity=0.5)).gap == pytest.approx(1.0613, abs=1e-4)
    atoms = critical_capacity(Constraints(gap=2.5)).distribution.atoms
    assert atoms == pytest.approx({-2.5: 0.1247, 0: 0.6364, 2.5: 0.1247}, abs=1e-4)
    assert critical_capacity(Constraints(inhibitory=0.2)).capacity == pytest.approx(0.749739, abs=1e-6)


@pytest.mark.parametrize("keep", [0.3, np.arange(10) < 3])
def test_quenched_is_a_smaller_perceptron(keep):
    result = critical_capacity(Constraints(keep=keep, threshold=0.1, margin=0.4, gap=5))
    smaller = critical_capacity(Constraints(threshold=0.1, margin=0.4 * 0.3**0.5, gap=5 * 0.3))
    assert result.capacity == pytest.approx(0.3 * smaller.capacity)
    assert result.sparsity == pytest.approx(1 - 0.3 * (1 - smaller.sparsity))


CONSTRAINTS = st.builds(
    Constraints,
    threshold=st.floats(-0.15, 0.15),
    margin=st.floats(0, 3),
    gap=st.floats(0, 10),
    sparsity=st.floats(0, 0.98),
    inhibitory=st.none() | st.floats(0.05, 0.95),
    keep=st.none() | st.floats(0.1, 1),
)
RATES = st.lists(st.floats(0.2, 0.9), min_size=1, max_size=3)


@given(CONSTRAINTS, RATES, st.floats(0.05, 0.95))
def test_distribution_has_mass_one_and_mean_magnitude_one(constraints, f_in, f_out):
    result = critical_capacity(constraints, f_in, f_out)
    atoms = result.distribution.atoms
    mass, magnitude = sum(atoms.values()), sum(abs(at) * share for at, share in atoms.items())
    edges = [*np.unique(result.gap), 1e5]
    for low, high in pairwise(edges):
        size = low + (high - low) * np.linspace(1e-3, 1 - 1e-12, 8001) ** 5
        size[0] += 1e-12
        density = result.distribution.density(size) + result.distribution.density(-size)
        mass, magnitude = mass + simpson(density, x=size), magnitude + simpson(density * size, x=size)
    assert (mass, magnitude) == pytest.approx((1, 1), abs=1e-5)


@given(CONSTRAINTS, RATES, st.sampled_from(["margin", "gap", "sparsity"]), st.floats(0.001, 0.019))
def test_a_stronger_constraint_never_raises_capacity(constraints, f_in, name, increase):
    stronger = replace(constraints, **{name: getattr(constraints, name) + increase})
    assert critical_capacity(stronger, f_in).capacity <= critical_capacity(constraints, f_in).capacity + 1e-9


@pytest.mark.parametrize(
    ("constraints", "rates", "reason"),
    [
        (Constraints(threshold=0.6), {}, "capacity is 0"),
        (Constraints(threshold=0.5), {}, "only a limit"),
        (Constraints(inhibitory=0), {}, "must be 0.5"),
        (Constraints(inhibitory=0), {"f_in": [0.2, 0.4]}, "between 0.2 and 0.4"),
        (Constraints(), {"f_in": 1}, "f_in"),
        (Constraints(), {"f_out": 0}, "f_out"),
        (Constraints(gap=[1, 2, 3]), {"f_in": [0.2, 0.4]}, "3 entries"),
    ],
)
def test_cases_outside_the_domain_get_their_reason(constraints, rates, reason):
    with pytest.raises(ValueError, match=reason):
        critical_capacity(constraints, **rates)


def test_near_the_edge_of_the_domain_the_limit_is_approached():
    result = critical_capacity(Constraints(threshold=0.49999))
    assert (result.capacity, result.sparsity) == pytest.approx((1, 0.5), abs=1e-3)


def test_gap_for_sparsity():
    assert gap_for_sparsity(0.6363591571) == pytest.approx(2.5, abs=1e-6)
    assert gap_for_sparsity(0.7450619282, Constraints(inhibitory=0.2)) == pytest.approx(2.5, abs=1e-6)
    with pytest.raises(ValueError, match="already give 0.625"):
        gap_for_sparsity(0.5, Constraints(inhibitory=0.2))
