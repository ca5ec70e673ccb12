"""The paper's rule and the latent rule: their definitions, their learner, and a package for each back end."""
