"""From a table of cells to series.

Each column's role follows from its whole name and its content together. A reading is accepted only if it is the one
that fits. Otherwise the error names the option that settles it, and whatever was worked out goes into the `Source`.
"""
