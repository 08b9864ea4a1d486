"""Images, scene sets, splits and input pipelines."""
