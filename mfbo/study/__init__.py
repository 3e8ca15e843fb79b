"""Studies in the user's own names and units: the space, trials, ask and tell, storage and workers."""
