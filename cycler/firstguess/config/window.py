"""The keys of the long window."""

from pydantic import Field

from firstguess.config.settings import Settings


class WindowSettings(Settings):
    hours: int = Field(36, ge=6, le=120)
    """The length of the window of `latent-4dvar`, which ends at the analysis time."""
    loops: int = Field(3, ge=1, le=20)
    """How often 4D-Var linearises the model and the observations, in that method and in
    `firstguess reanalyse`."""
    iterations: int | None = Field(None, ge=1, le=1000)
    """Conjugate-gradient steps in each of those loops. Unset: 10."""
