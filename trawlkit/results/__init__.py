"""What can be learnt from an `Estimate`: inference by refitting, diagnostics and comparisons.

Each module is a set of functions of an estimate. `TrawlResults` gathers them as methods, with those of `reporting`.
"""
