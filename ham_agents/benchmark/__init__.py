"""The benchmark, and the runner that it shares with off-policy evaluation. Start with `scoring.py`.

scoring.py       `run_benchmark`: one run trains an algorithm and scores its policy
algorithms.py    from a name to something trainable. overrides.py applies `--set`
baselines.py     d3rlpy's settings and the simple rivals. neural_model.py is the model-based one
sources.py       the datasets of a command, and the suites
runner.py        every method on every dataset with every seed, for training and for OPE alike
jobs.py          resumable jobs: here, in local processes or on Dask
user_code.py     a hash of the user's code, and how that code reaches a worker
summary.py       means with intervals, probabilities of improvement, and figures
leaderboard.py   the published runs beside the user's. board.py draws one table
"""
