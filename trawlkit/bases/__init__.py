"""Lévy bases: the rates at which events of each size arrive.

A basis needs only its rates. The law of the total size on an area, its moments, draws and EM's step follow numerically,
and the built-in families replace those by closed forms.
"""
