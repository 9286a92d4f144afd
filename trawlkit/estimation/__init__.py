"""Estimators, one to a file, and the likelihoods that they maximise."""
