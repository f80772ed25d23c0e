"""The default likelihood: one regression of all the responses, restricted by the instruments."""
