"""Compiled loops. They know no model."""
