"""Which learner a rule needs."""

from .learner import Learner, Setup
from .perceptron.learner import PerceptronLearner


def learner_for(setup: Setup) -> Learner:
    if setup.rule.traits.family == "adaptive":
        from .adaptive.learner import AdaptiveLearner  # loads Numba, which a GPU run of the other rules never needs

        return AdaptiveLearner(setup)
    return PerceptronLearner(setup)
