"""The pages about a map: its report, the advice, and the page on which points are labelled."""
