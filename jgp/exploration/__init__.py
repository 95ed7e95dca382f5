"""Designing, running and fitting in turn, within a budget of runs."""
