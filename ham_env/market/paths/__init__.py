"""Perfect-foresight paths from one equilibrium to the next, and who gains along them.

Start with `solve.py`, which has `solve_transition`. It uses the others in this order:

    reform.py       the change of parameters, and the economy that it makes at each date
    jacobian.py     the household's step at one date, and its sequence-space Jacobians
    path.py         Newton's method on every date's markets and budgets
    transition.py   the result: its series and their figure
    welfare.py      consumption-equivalent gains, by group

`household_block.py` offers the same Jacobians to users, as `equilibrium.jacobian()`.
"""
