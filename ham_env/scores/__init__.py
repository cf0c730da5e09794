"""Scores, which read the true chain and utility. Learners never import this. Start with `evaluation.py`.

evaluation.py     `evaluate`: a policy's loss at fixed prices
mean_field.py     `exploitability`: its loss at the prices that it makes
policy_values.py  `solve_policy`: its own Q and V
diagnose.py       `diagnose`: an algorithm's critic, actor and data, against those values
critic.py         a critic in units of reward, and the policy that is greedy on it
regret.py         the regret V* - V that all these rest on, from a grid or from a simulation
episodes.py       simulated episodes
"""
