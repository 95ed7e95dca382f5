"""Choosing the runs."""
