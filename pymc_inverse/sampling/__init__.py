"""The sampler: pure moves, the chain that tunes and composes them, and its two front ends."""
