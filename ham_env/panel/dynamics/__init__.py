"""From a cleaned panel to a Markov chain of income states.

estimate.py    `estimate_dynamics`, its result, and the choice between the two models. Start here
groups.py      The first model: a first-order chain between income groups
hidden.py      The second: permanent types, a persistent level and a transitory shock. It has three steps:
variances.py     their variances, by minimum distance
likelihood.py    their distributions, by pairwise likelihood
markov.py        a chain with few states that matches them
pairs.py       Sums and tables over the pairs of one household's incomes, which all the estimates use
fit.py         The moments of the data beside the model's, and their figure
"""
