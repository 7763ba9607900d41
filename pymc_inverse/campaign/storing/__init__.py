"""A campaign's records, and the directory that keeps them."""
