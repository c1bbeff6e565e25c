"""One solve from start to end: opening the input, the loop and its budgets, checkpoints."""
