"""Writing the folder of a run from all ranks: its lock, its checkpoints and its fields."""
