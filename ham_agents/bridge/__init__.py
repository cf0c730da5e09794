"""d3rlpy and PyTorch, in both directions.

`training.py` trains d3rlpy's algorithms on our datasets, with the scalers and the schedule beside it.
`export.py` makes a fitted learner one of d3rlpy's algorithms, and `torchscript.py` writes its greedy policy.
"""
