"""What a run is: its schedule, its state, its chunks and its checkpoints."""
