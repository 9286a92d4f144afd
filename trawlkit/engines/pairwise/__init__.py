"""Sampled series under any basis and trawl, two values at a time (Bennedsen, Lunde, Shephard and Veraart, 2021).

The trawls at two times share an area, and each has one to itself. The totals on those three are independent, which
gives the joint law of a pair. Its logarithm, summed over all pairs a few steps apart, is a composite likelihood.
"""
