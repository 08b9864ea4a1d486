"""One builder per architecture, and the trained model that wraps their networks."""
