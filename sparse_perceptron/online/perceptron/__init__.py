"""The paper's rule and the latent rule: their definitions, their learner, and a package for each back end."""

from . import latent, paper
from .types import Definition

# The module that defines each rule. The type checker holds them to the protocol here.
PERCEPTRON_RULES: dict[str, Definition] = {"paper": paper, "latent": latent}
