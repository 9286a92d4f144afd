"""Predictive laws, as users see them.

An engine supplies the probabilities of the value at each horizon. This folder labels them by horizon and time, and puts
them in the data's units: whole laws and simulated futures for one series (`forecast`), or summaries for any number of
series (`table`). Each first lines up the covariates of the future, and afterwards checks that the model fits the end.
"""
