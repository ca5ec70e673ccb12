"""The module that defines each rule. The type checker holds them to the protocol here."""

from ..adaptive import definition as logistic
from . import latent, paper
from .protocol import Definition, PerceptronDefinition

PERCEPTRON_RULES: dict[str, PerceptronDefinition] = {"paper": paper, "latent": latent}
LOGISTIC_RULE: Definition = logistic
