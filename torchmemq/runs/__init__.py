"""What any experiment needs: its loop over runs, its folder, checkpoints, measures, pages and W&B."""
