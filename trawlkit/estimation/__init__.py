"""Estimators. Each searches an engine's likelihood in its own way, and returns a plain `Estimate`.

`methods` lists them and runs the steps that they share. Every search for a maximum ends with Newton's method, which
confirms it, finds any boundary, and gives the information.
"""
