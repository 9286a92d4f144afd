"""Event paths, sampled series, and the ways to make them from a user's objects and files.

Whatever comes in ends as a `Dataset`: one or more independent series of one kind, with integer levels, times as floats,
and the labels that turn those back into the user's datetimes.
"""
