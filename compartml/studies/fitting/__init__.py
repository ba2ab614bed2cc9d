"""Estimating parameters and initial values from data, with profile-likelihood intervals."""
