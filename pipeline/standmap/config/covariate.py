"""Keys that every kind of covariate has."""

from typing import Annotated

from pydantic import Field, StrictInt

from standmap.config.base import Section


class CovariateConfig(Section):
    """A source of one or more layers."""

    pca: Annotated[StrictInt, Field(ge=1)] | Annotated[float, Field(gt=0, le=1)] | None = None
    """Replace the layers by principal components: a variance share such as 0.8, or a count."""
