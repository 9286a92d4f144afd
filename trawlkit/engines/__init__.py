"""The ways to compute a likelihood, one to a folder.

`interface` says what an engine must and may offer, and `registry` picks the engine for a process and its data. Callers
ask for a capability, such as a filter, and never for a kind of model. Each engine keeps its hidden state to itself, and
answers in the plain forms of `laws`.
"""
