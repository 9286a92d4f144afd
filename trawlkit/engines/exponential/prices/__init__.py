"""Event paths of a fleeting price.

The price says nothing of the counts, so the size pairs are independent, and each has a grid of both its counts.
"""
