"""Names, numbers and tables as text for a terminal, a page or LaTeX."""
