"""The module that defines each rule. The type checker holds them to the protocol here."""

from . import latent, paper
from .protocol import PerceptronDefinition

PERCEPTRON_RULES: dict[str, PerceptronDefinition] = {"paper": paper, "latent": latent}
