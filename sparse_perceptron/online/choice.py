"""Which learner a rule needs."""

from ..rules import LogisticRule
from .learner import Learner, Setup
from .perceptron.learner import PerceptronLearner


def learner_for(setup: Setup) -> Learner:
    if isinstance(setup.rule, LogisticRule):
        from .adaptive.learner import LogisticLearner  # loads Numba, which a GPU run of the other rules never needs

        return LogisticLearner(setup)
    return PerceptronLearner(setup)
