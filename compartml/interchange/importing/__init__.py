"""From an SBML file to a model: `document` and `network` read it, and `translation` rewrites it."""
