"""Event paths under a clock or an arrival curve.

A clock only changes the lengths of the spells between jumps, and adds the log of its speed at each jump. An arrival
curve changes the weight of each arrival, and the mean of the initial counts. So the plain recursions serve: they run on
the clock's time, at the level of arrivals that gives the right initial counts, with a boost at each jump.
"""
