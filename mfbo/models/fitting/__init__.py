"""The algebra and the fit of hierarchical Kriging, as plain tensor code for one output."""
