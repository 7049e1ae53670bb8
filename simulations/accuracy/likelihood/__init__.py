"""The likelihood models, from log-ARMA to MARSS and the particle filter."""
