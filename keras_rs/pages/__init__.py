"""Self-contained pages, and the figures that several parts share."""
