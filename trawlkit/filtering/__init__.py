"""The hidden counts, as users see them.

A filter conditions on the data so far, and a smoother on all of them. An engine does the computing. This folder labels
its answers by time and size, and holds the bounds on the initial counts, which need no model.
"""
