"""The field's methods, each written as a user would write it."""
