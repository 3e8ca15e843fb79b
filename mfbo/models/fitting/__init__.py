"""Find the most probable parameters of a Gaussian process, with m outputs as one batch."""
