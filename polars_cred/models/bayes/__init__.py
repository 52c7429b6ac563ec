"""Bayesian credibility: conjugate priors, for which the posterior mean is a blend."""
