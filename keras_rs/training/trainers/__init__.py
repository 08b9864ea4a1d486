"""One trainer per family of models. Each turns a `Job` into a `Fitted`."""
