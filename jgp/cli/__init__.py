"""The jgp command."""
