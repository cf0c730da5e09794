"""An equilibrium from data: Algorithm 1 of Xu et al. (2023). Start reading at `concave_ham.py`.

concave_ham.py  the config, the solver, and the loops over rounds
sources.py      a run's settings, and where its data come from: a simulator, or a fixed log
search.py       how prices move between rounds, and whether they have converged
model.py        the model-based estimate of an economy, and draws from its posterior
diagnostics.py  from the rounds to a result: the checks that decide whether it converged
intervals.py    intervals, from solving the drawn economies
result.py       what a run returns
"""
