"""A file for each command, holding a click command called `command`."""
