"""Studies in the user's own names and units: trials, ask and tell, storage and workers."""
