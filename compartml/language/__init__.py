"""From .cmp text to a checked definition."""
