"""A surrogate for its own sake: fit it, judge it, refine it and hand it over."""
