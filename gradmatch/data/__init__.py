"""Series of counts, the files they come in, and models of sampling error."""
