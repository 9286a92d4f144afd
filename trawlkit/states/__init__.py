"""The hidden counts: exact likelihoods, filters and smoothers."""
