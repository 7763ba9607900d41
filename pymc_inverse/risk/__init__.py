"""Runs of a simulator that are aimed at a question about its output.

task         what the user stated, read and checked before any run
target       the output in question, and the calibration's runs of it
emulation    the emulator of that output, as the estimators see it
aiming       one round: how wrong the answer may be, and where to run next
planning     the first design, the rounds, and when to stop
outcome      the prediction that the runs give
propagation  the loop, with a campaign's store and runner
"""
