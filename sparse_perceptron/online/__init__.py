"""The online rules, one package for each algorithm, and what they share: schedules, chunks and checkpoints."""
