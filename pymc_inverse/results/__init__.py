"""What a user does with a posterior: the summary, predictions and comparisons."""
