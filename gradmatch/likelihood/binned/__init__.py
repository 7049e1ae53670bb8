"""Growth driven by covariates, for counts seen only as classes."""
