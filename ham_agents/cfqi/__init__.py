"""Concave Fitted Q-Iteration: Algorithm 2 of Xu et al. (2023). Start with `iteration.py`.

iteration.py      the algorithm: a Bellman target, and a concave fit to it
q_function.py     the Q-function, and what it asks of a problem
maximize.py       the maximum of Q over the feasible choices
box.py            a problem with a box of actions
household.py      a household's problem, with support.py for the choices that its data cover
rewards.py        the fit to the rewards, their noise, and whether they are concave
backups.py        the paper's sampled backup, and a household's factored one
convergence.py    when to stop
learner.py        `CFQIConfig` and `CFQI`, which put these together for a dataset
"""
