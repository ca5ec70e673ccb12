import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def mnist():
    from sparse_perceptron import load_dataset

    return load_dataset("mnist")
