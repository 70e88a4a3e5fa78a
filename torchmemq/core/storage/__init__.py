"""Writing and reading files safely, and the state that goes into them."""
