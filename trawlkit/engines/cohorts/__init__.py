"""Sampled series under any basis and trawl, by particle filters.

The state is what is left of each step's arrivals, its cohort. Each event outlives a step with a chance that depends on
its age. The new cohort is then the observed value less the survivors, and its probability is the particle's weight.
After a steep fall no particle might fit, so the survivors are drawn with odds that are tilted towards the next value.

Tracing particles back through their ancestors gives draws of the hidden events. Those are the smoother, and drive Monte
Carlo EM.
"""
