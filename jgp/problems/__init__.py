"""Test functions and the papers' printed data."""
