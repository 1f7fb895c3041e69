"""Principal components, with EM imputation and a choice of their number."""

from torchfactor.models.pca.fit import PCAFit
from torchfactor.models.pca.model import PCA

__all__ = ["PCA", "PCAFit"]
STORED = {"PCA": PCA, "PCAFit": PCAFit}
