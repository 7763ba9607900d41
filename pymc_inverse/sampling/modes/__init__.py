"""Find every population that explains the data, and weigh them.

`screening` picks starts all over the box, `climbing` takes each to a peak, and `search` sorts the
peaks. `strata` gives each separate mode chains of its own, and `evidence` weighs them.
"""
