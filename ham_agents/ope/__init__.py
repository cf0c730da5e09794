"""Off-policy evaluation. An estimator is `estimate(dataset, policy, seed)`, and returns a value.

The shipped estimators are in `fitted_q.py`, `importance.py` and `model.py`. `scoring.py` has `run_ope`, which
scores them on the benchmark's runner.
"""

from ham_agents.ope.fitted_q import fqe
from ham_agents.ope.importance import doubly_robust, wis
from ham_agents.ope.model import model_based
from ham_agents.ope.start import start_observations

__all__ = ["doubly_robust", "fqe", "model_based", "start_observations", "wis"]
