"""Delimited text: `sniff` finds the header, `reader` splits the lines, and `values` types cells."""
