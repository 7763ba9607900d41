"""The loop that spends a budget of runs, and the store that keeps them."""
