"""From a model to SBML Level 3 Version 2."""
