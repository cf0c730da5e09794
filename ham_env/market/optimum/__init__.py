"""The best policy: a search over reforms, each of which is a transition path."""
