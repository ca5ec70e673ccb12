"""The Newton rule: `definition.step` learns a block of rows in torch ops, and the learner gathers those blocks."""
