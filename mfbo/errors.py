"""The errors and warnings that a program may want to catch. Bad arguments are `ValueError`s."""


class SimulatorError(RuntimeError):
    """The set-up seems broken, so the study has stopped. The error's `study` holds the trials."""


class MethodError(RuntimeError):
    """The method keeps raising, so `ask` has no design to give."""


class OutputError(ValueError):
    """A result has the wrong form, such as a missing output. The trial is still pending."""


class StorageError(OSError, ValueError):
    """A study's file cannot be read or written. What it held before is unharmed."""


class StudyWarning(UserWarning):
    """Something unexpected has happened to a study, but no result was lost."""


class FallbackWarning(StudyWarning):
    """The method raised, so the study moved to the CPU, ran a space-filling design, or stopped."""
