"""Exact likelihoods under exponential lifetimes (Shephard and Yang, 2015).

An event that forgets its age makes the hidden counts C a Markov chain, with the rates of the paper's eq. (3). A jump of
+m or -m moves only the counts of the sizes +m and -m, so the recursions run on one such *size pair* at a time. The
expected counts and their integral over time are all that EM and the score need.

With the paper open, read in this order:

1. `stationary.count_window`: the filter (Theorem 2), the smoother (Theorem 3) and the E-step (eq. 18).
2. `stationary.likelihood`: the log-likelihood (Corollary 1), summed over the ways to split the first value.
3. `statistics`: the intensities (eq. 7), the complete-data likelihood and the M-step (Theorem 4).
4. `paths`: `PathEngine.em_step`, which joins the two steps (Section 4.3).

The numbers of theorems and equations in this folder are the paper's.
"""
