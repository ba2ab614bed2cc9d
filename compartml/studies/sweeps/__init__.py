"""One model under many sets of values: `design` picks them, `job` measures them, `running` sees it through."""
