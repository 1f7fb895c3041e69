"""Principal components, with EM imputation and a choice of their number."""

from torchfactor.models.pca.model import PCA, PCAFit

__all__ = ["PCA", "PCAFit"]
STORED = {"PCA": PCA, "PCAFit": PCAFit}
