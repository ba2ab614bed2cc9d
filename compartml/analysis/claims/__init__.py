"""Testing what a paper or an author says of a model."""
