"""From a definition to numpy and C text."""
