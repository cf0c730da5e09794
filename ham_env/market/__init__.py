"""What a population of households does under a policy (the paper's Ψ), and the prices that clear its market.

To follow a steady state, read in this order:

    exact.py          `solve_equilibrium` and `solve_household`, of the true model. Learners never import it.
    clearing.py       Refines the grid, calibrates, looks for other equilibria, and explains a failure.
    steady_state.py   The search on one grid, over the unknowns of `unknowns.py`, with `roots.py`.
    grid_policy.py    Households' choices at the grid's nodes, and their totals.
    forward.py        The histogram of households, and its step. `long_run.py` repeats that for ever.
    equilibrium.py    The result. `statistics.py` and `figures.py` describe it.

`calibration.py` makes parameters into unknowns. `cycle.py` and `history.py` are Krusell and Smith's method
for aggregate shocks. `population.py` moves a population under any policy, and `simulation.py` single
households. `paths/` has transitions, and `optimum/` the search for the best reform.
"""
