"""What every section of a configuration has in common."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Frozen and strict about keys. A docstring under a field is its entry in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )
