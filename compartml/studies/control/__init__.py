"""Optimal control: the schedule that minimises a cost, the conditions it meets, and rival strategies."""
