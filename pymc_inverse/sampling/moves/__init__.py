"""The Markov moves, a file each."""
