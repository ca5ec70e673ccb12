"""An error that one rank passes to the others."""

import gc
import weakref

import pytest

from sparse_perceptron.common.ranks import Ranks


class Group:
    pass


def test_another_ranks_error_does_not_keep_the_group_alive(monkeypatch):
    monkeypatch.setattr(Ranks, "exchanged", lambda self, own: [own, ValueError("on rank 1")])
    group = Group()
    reference = weakref.ref(group)
    gc.disable()
    try:
        with pytest.raises(ValueError, match="on rank 1"), Ranks(0, 2, group).sharing_faults():
            pass
        del group
        assert reference() is None
    finally:
        gc.enable()
