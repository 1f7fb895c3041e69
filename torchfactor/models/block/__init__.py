"""Common and block-specific factors by exact maximum likelihood (Cicconi 2008)."""

from torchfactor.models.block.fit import BlockFit
from torchfactor.models.block.layout import Layout
from torchfactor.models.block.model import BlockFactor

__all__ = ["BlockFactor", "BlockFit"]
STORED = {"BlockFactor": BlockFactor, "BlockFit": BlockFit, "Layout": Layout}
