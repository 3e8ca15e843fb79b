"""The `mfbo` command and its study files."""
