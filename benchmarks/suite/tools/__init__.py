"""The tools under test. Each is a loop that runs until its meter ends it."""
