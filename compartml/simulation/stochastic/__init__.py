"""Random runs of a model, in whole individuals."""
