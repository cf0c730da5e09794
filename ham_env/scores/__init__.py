"""Ground truth: solvers and scores that read the true chain and utility. Learners never import this."""
