"""Lévy bases: the rates at which events of each size arrive."""
