"""One model under many sets of values: `design` picks them, `job` measures them and `running` drives it."""
