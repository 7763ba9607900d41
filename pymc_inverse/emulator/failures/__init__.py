"""The runs that returned a failure code in place of an answer."""
