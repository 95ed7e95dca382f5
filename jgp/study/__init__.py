"""Repeat experiments."""
