"""What an experiment leaves: the run folder, W&B, figures and reports."""
