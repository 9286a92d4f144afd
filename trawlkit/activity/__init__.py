"""Rates that change over time.

An activity is a positive multiplier m(t). As `arrivals=` it multiplies the arrival rates and leaves lifetimes alone, so
what changes is the area of each trawl: see `areas`. As `clock=` it is the speed of time, so the path is a plain one
read at the integral of m: see `schedule`. Either way the likelihood stays exact where it was.

A rate may also have a state that the counts move, as feedback has. It is then one step function: see `stateful`.
"""
