"""From YAML to validated dataclasses, and loading users' code."""
