"""Sampled series whose events have size +1 or -1.

With one sign the count is observed, and is an INAR(1) chain. With both it is a hidden Markov chain on a window of
counts.
"""
