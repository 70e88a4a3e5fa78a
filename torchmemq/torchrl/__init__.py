"""TorchRL's view of both jobs: our problems as its environment, and its policies under our measures."""
