"""Predictive laws, as users see them.

An engine supplies the probabilities of the value at each horizon. This folder labels them by horizon and time, puts
them in the data's units, and reads moments and quantiles off them.
"""
