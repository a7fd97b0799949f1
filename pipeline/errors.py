"""What tfspde raises and warns."""

from collections.abc import Sequence
from typing import Any

from tfspde.pipeline.passwords import without_passwords


class InputError(ValueError):
    """A study, an option or a store that cannot be used. The command line exits with 2.

    Examples:
        >>> try:
        ...     tfspde.load_study(study, {"mu": -1})
        ... except tfspde.InputError as error:
        ...     print(error)
        the study: noise.mu = -1: it must be greater than or equal to 0
    """

    def __init__(self, *args: object) -> None:
        # Messages quote the input, and a store's URL may have been given in any other's place.
        super().__init__(*(without_passwords(arg) if isinstance(arg, str) else arg for arg in args))


class RunError(RuntimeError):
    """A run failed. What it had stored is kept. The command line exits with 1.

    Examples:
        >>> issubclass(tfspde.BlowUpError, tfspde.RunError)
        True
    """


class IncompleteStoreError(RunError):
    """A figure would rest on missing or damaged data.

    Examples:
        >>> try:
        ...     rates = tfspde.open_store("study.zarr").rates()
        ... except tfspde.IncompleteStoreError as error:
        ...     rates = tfspde.open_store("study.zarr", partial=True).rates()
    """


class BlowUpError(RunError):
    """Trajectories left the range of float64. `results` holds the figures of the other cases.

    Examples:
        >>> try:
        ...     results = tfspde.run(study, "study.zarr", workers=1)
        ... except tfspde.BlowUpError as error:
        ...     results = error.results
    """

    _results: Any = None

    @property
    def results(self) -> Any:
        """An xarray Dataset, or None if the run did not get that far."""
        return self._results and self._results.to_xarray()


class StudyWarning(UserWarning):
    """The figures are computed as asked, but may not mean what they seem to.

    `code` names the cause, and stays the same from release to release.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", tfspde.StudyWarning)
    """

    code: str = ""


def mistakes_in(source: str, mistakes: Sequence[str]) -> InputError:
    if len(mistakes) == 1:
        return InputError(f"{source}: {mistakes[0]}")
    shown = "".join(f"\n  - {mistake}" for mistake in mistakes[:50])
    return InputError(f"{source} has {len(mistakes)} mistakes:{shown}")
