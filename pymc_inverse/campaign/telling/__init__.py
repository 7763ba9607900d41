"""Take in the results of runs that were made elsewhere, and corrections to them."""
