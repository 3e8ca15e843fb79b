"""How the default method fits a simulator's curves to a measurement.

All of it runs on the host: its matrices have a few dozen rows, however long the curves are.
"""
