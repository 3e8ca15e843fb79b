"""What is optimized. A goal maps the models of the outputs to what a run is expected to gain."""
