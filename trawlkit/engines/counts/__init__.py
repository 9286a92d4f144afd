"""The likelihood and the forecasts of counts at equal steps: of a series, of a list, or of a panel.

The events that arrive in one step are a cohort. What is left of each cohort is hidden, and only their sum is seen. A
particle filter draws the cohorts. This filter carries their mean and their covariance alone, much as Kalman's does:

1. Each cohort is thinned, and grows a step older.
2. The total that survives gets a law with its mean and its variance (`laws`).
3. The new value is that total plus the new cohort. Summing over the ways to split it gives its probability, and the
   mean and the variance of the survivors given the value (`split`).
4. The cohorts are moved to agree with those two, by linear regression (`filter`).

Each step's law adds up to 1, so the result is the true likelihood of a nearby model. It is smooth in the parameters,
and one backward pass gives all its derivatives (`adjoint`). Under `Poisson` and `ExpTrawl` nothing is approximated.

Given the observed past each series has its own filter, also where it feels its neighbours. So all the series lie end to
end in flat arrays (`inputs`), and a series is a panel of one. The log-likelihood is a sum over chunks of them
(`likelihood`). A level or a dispersion that varies is integrated out of each series (`effects`), and a forecast mixes
over the nodes of that integral (`forecast`).
"""
