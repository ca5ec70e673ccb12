import numpy as np
import pytest
import torch

from sparse_perceptron import Constraints, LatentRule, PaperRule


def test_arrays_tensors_and_lists_give_equal_hashable_values():
    forms = [Constraints(gap=form([1.0, 2.5]), keep=form([True, False])) for form in (list, np.array, torch.tensor)]
    assert len(set(forms)) == 1
    assert forms[0].gap == (1.0, 2.5)
    assert Constraints(gap=np.float32(2.5)) == Constraints(gap=torch.tensor(2.5)) == Constraints(gap=2.5)


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        (Constraints, {"gap": -1}, "gap"),
        (Constraints, {"gap": float("nan")}, "gap"),
        (Constraints, {"gap": 1e39}, "overflows"),
        (Constraints, {"gap": [1, float("inf")]}, "gap"),
        (Constraints, {"gap": "2"}, "gap"),
        (Constraints, {"margin": -0.1}, "margin"),
        (Constraints, {"threshold": float("inf")}, "threshold"),
        (Constraints, {"sparsity": 1}, "sparsity"),
        (Constraints, {"inhibitory": 1.5}, "inhibitory"),
        (Constraints, {"keep": 0}, "keep"),
        (Constraints, {"keep": [0, 0]}, "no weight"),
        (Constraints, {"keep": [0.5, 1]}, "boolean mask"),
        (Constraints, {"signs": [2]}, "signs"),
        (Constraints, {"signs": 1}, "one per input"),
        (Constraints, {"signs": [1], "inhibitory": 0.5}, "contradict"),
        (Constraints, {"signs": [1], "gap": [1, 2]}, "one length"),
        (PaperRule, {"beta": 0}, "beta"),
        (PaperRule, {"p_gap": 1.1}, "p_gap"),
        (PaperRule, {"pin_edges": "no"}, "pin_edges"),
        (LatentRule, {"ramp": 2}, "ramp"),
    ],
)
def test_refusals_name_the_setting(kind, settings, cause):
    with pytest.raises(ValueError, match=cause):
        kind(**settings)
