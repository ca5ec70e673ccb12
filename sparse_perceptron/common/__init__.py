"""Small tools that know nothing of learning: checks, the hash, files, and Numba's set-up."""
