"""The paper's figures and tables, its published numbers and its claims."""
