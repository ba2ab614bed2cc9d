"""Many runs of one model: sweeps, fitting and optimal control."""
