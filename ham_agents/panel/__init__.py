"""An equilibrium from an income survey. `ham_env.panel` reads the file and estimates the income process.

solve.py       `solve_panel` and its bootstrap over households. Start here.
economy.py     The economy around the estimated process: annual defaults, converted to the panel's period
life_cycle.py  Survival, the working life and the age profile, in the panel's periods
report.py      What a run says: the rows and dynamics, its assumptions and warnings, and the table of fit
"""
