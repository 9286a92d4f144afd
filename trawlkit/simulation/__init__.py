"""Exact simulation.

Arrivals are a Poisson process and lifetimes are independent draws. The events alive at the start are drawn from their
stationary law, so there is no time grid and no burn-in.
"""
