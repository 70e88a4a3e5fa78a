"""What surrounds training: a run's folder, checkpoints, signals, and scoring a stored run again."""
