"""Event paths under any trawl.

A hidden history matches the rises of each magnitude with its falls. If the rise is first, the two are an event of a
positive size, and otherwise of a negative one. A jump with no partner belongs to an event that outlasts the window, or
that was alive at its start, or it is a permanent move. Each of those has a weight, and the likelihood is the sum over
the matchings of the product of their weights. Events that are alive throughout are summed out.

Markov chains draw matchings by swapping partners. The draws are the smoother, and drive Monte Carlo EM. The value of
the likelihood comes from annealing between the trawl and an exponential one, whose likelihood is exact.
"""
