"""From the statements of several files, and mechanisms, to one draft."""
