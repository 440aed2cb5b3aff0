"""Tables and figures for any study."""
