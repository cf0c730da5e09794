"""The model-based estimate: a utility and a transition matrix, estimated from logged transitions."""
