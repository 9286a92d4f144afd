"""Exact likelihoods under exponential lifetimes (Shephard and Yang, 2015).

An event that forgets its age makes the hidden counts a Markov chain. A jump of +m or -m moves only the counts of the
sizes +m and -m, so the recursions run on one such *size pair* at a time. The expected counts and their integral over
time are all that EM and the score need.
"""
