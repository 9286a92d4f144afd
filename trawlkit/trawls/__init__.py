"""Trawls: the laws of how long events stay.

A trawl needs only its survival function. Its integral from a lag on is the area that two trawls share, which gives the
autocorrelation, and the remaining life of an event that is found alive.
"""
