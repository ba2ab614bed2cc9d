"""Whether solutions stay non-negative and bounded."""
