"""The likelihood of all the inputs at once: exact, and in cheaper forms."""
