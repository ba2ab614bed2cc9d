"""From a draft to a definition: what each name means."""
