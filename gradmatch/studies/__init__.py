"""Simulation studies: how well does an estimator do on a known truth?"""
