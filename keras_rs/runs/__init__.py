"""The whole jobs, and the folder that a run writes."""
