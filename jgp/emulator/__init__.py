"""Fitting, predicting and validating."""
