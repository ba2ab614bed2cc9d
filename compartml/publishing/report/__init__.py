"""A model's whole analysis as one document."""
